"""The page's inputs, each with its explanation, and the order that their values add up to."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gradio as gr

from gir_hf.core.errors import GIRError
from gir_hf.demo.comparison import Order
from gir_hf.demo.service import CONTROLS, MAX_SECONDS
from gir_hf.tokens.files import AXES, SUFFIXES
from gir_hf.tokens.layouts import LAYOUTS

AUTO = "auto"
DECODINGS = ("soft", "nearest", "sample")
CONSENT = "**Use a voice only with its owner's consent.**"

Values = Mapping[object, Any]  # what Gradio gives for a set of inputs, by component


def unless_auto(value: str) -> str | None:
    """A control's value, or `None` if it is left to the model or the file."""
    return None if value == AUTO else value


def _audio_box(label: str, elem_id: str) -> gr.Audio:
    sources = ["upload", "microphone"]
    return gr.Audio(label=label, sources=sources, type="filepath", editable=False, buttons=[], elem_id=elem_id)


def _choice(keyword: str, choices: Iterable[str], explanation: str) -> gr.Radio:
    """Not a dropdown: Gradio's stay open when the Tab key passes through them."""
    return gr.Radio([AUTO, *choices], value=AUTO, label=CONTROLS[keyword], info=explanation)


def _optional_number(text: str | None, keyword: str) -> int | None:
    text = (text or "").strip()
    if text and not (text.isdecimal() and len(text) < 10):
        raise GIRError(f"“{CONTROLS[keyword]}” must be a whole number, or empty.")
    return int(text) if text else None


class Controls:
    """Lays the inputs out in the `gr.Blocks` that is being built.

    Args:
        models (`list[str]`): The models on offer.
    """

    def __init__(self, models: list[str]) -> None:
        self.audio = _audio_box(f"Audio, up to {MAX_SECONDS} s", "audio")
        self.speech = gr.Checkbox(True, label="It is speech, so judge it as speech", container=False)
        self.model = gr.Radio(
            [AUTO, *((Path(name).name, name) for name in models)],
            value=AUTO,
            label=CONTROLS["model"],
            info="mimi is for speech. pocket is a small codec for trying any sound. "
            "auto takes the first that is ready, or the one that fits a token file.",
        )
        self.restore = gr.Button("Restore", variant="primary")
        self._add_voice_prompt()
        self._add_other_file()
        self._add_settings()

    def _add_voice_prompt(self) -> None:
        with gr.Accordion(CONTROLS["prompt"], open=False):
            gr.Markdown(
                "Few codebooks say little about who is speaking. Another 3 to 60 s of the same speaker "
                f"help the model keep their voice. {CONSENT}"
            )
            self.voice = _audio_box("The speaker", "voice")
            self.voice_file = gr.File(label="Or their token file", elem_id="voice-file", height=130)

    def _add_other_file(self) -> None:
        with gr.Accordion("A token file or a video instead", open=False):
            gr.Markdown(f"A token file holds a codec's codes: {' '.join(SUFFIXES)}. A file here wins over the audio.")
            self.file = gr.File(label="Token file or video", elem_id="tokens", height=130)
            self.layout = _choice("layout", LAYOUTS, "If the file is a generator's raw output, its name.")
            self.axes = _choice("axes", AXES, "The order of batch (b), codebooks (k) and frames (t).")
            self.key = gr.Textbox(label=CONTROLS["key"], info="The name of the codes, in a file with several arrays.")
            self.item = gr.Textbox(label=CONTROLS["item"], info="One clip of a batch, counted from 0.")

    def _add_settings(self) -> None:
        with gr.Accordion("Settings", open=False):
            self.keep = gr.Number(
                1, label=CONTROLS["keep"], precision=0, info="Each costs more bits, and leaves less to restore."
            )
            self.num_codebooks = gr.Textbox(
                label=CONTROLS["num_codebooks"],
                info="The kept and the predicted together. Leave it empty for the model's own choice.",
            )
            self.decoding = _choice(
                "decoding",
                DECODINGS,
                "soft blends the likely codes. nearest takes one, as the paper does. sample draws one at random.",
            )

    @property
    def inputs(self) -> set[gr.components.Component]:
        """Every control that bears on the result."""
        sounds = {self.audio, self.file, self.voice, self.voice_file}
        of_file = {self.layout, self.axes, self.key, self.item}
        return sounds | of_file | {self.speech, self.model, self.keep, self.num_codebooks, self.decoding}

    def read_order(self, values: Values) -> Order:
        """Turn the values of `inputs` into an order."""
        source = values[self.file] or values[self.audio]
        if not source:
            raise GIRError("There is nothing to restore. Upload or record some audio, or pick an example.")
        prompt = values[self.voice_file] or values[self.voice]
        return Order(
            Path(source),
            model=unless_auto(values[self.model]),
            keep=1 if values[self.keep] is None else values[self.keep],
            num_codebooks=_optional_number(values[self.num_codebooks], "num_codebooks"),
            decoding=unless_auto(values[self.decoding]),
            prompt=Path(prompt) if prompt else None,
            speech=values[self.speech],
            layout=unless_auto(values[self.layout]),
            axes=unless_auto(values[self.axes]),
            key=(values[self.key] or "").strip() or None,
            item=_optional_number(values[self.item], "item"),
        )

    def showing(self, example: Order, default_model: str) -> dict[object, object]:
        """The values with which Restore would give this example again."""
        return {
            self.audio: str(example.source),
            self.file: None,
            self.voice: example.prompt and str(example.prompt),
            self.voice_file: None,
            self.speech: example.speech,
            self.model: AUTO if example.model == default_model else example.model,
            self.keep: example.keep,
            self.num_codebooks: "",
            self.decoding: AUTO,
        }
