"""The `/restore` route, for programs. Its eight inputs and seven outputs never change."""

from pathlib import Path

import gradio as gr

from gir_hf.core.cards import plain
from gir_hf.core.errors import GIRError
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Order
from gir_hf.demo.controls import AUTO, DECODINGS, unless_auto
from gir_hf.demo.downloads import to_cache
from gir_hf.demo.result import PICTURE, Result
from gir_hf.demo.service import MAX_WAITING, OFFLINE_MODEL, Service
from gir_hf.demo.shelf import NotReadyError
from gir_hf.tokens.files import AXES
from gir_hf.tokens.layouts import LAYOUTS

MAX_CODEBOOKS = 32
SOUNDS = {ORIGINAL: "Original", FULL: "Full decode", PLAIN: "Plain decode", RESTORED: "Restored"}


class RestoreRoute:
    """Adds the route, with hidden components of its own, to the `gr.Blocks` that is being built."""

    def __init__(self, service: Service) -> None:
        self.service = service
        with gr.Group(visible=False):
            inputs = [
                gr.Audio(label="Audio", type="filepath"),
                gr.File(label="Token file"),
                gr.Dropdown([AUTO, *service.names], value=AUTO, label="Model"),
                gr.Slider(1, MAX_CODEBOOKS, value=1, step=1, label="Codebooks kept"),
                gr.Dropdown([AUTO, *range(1, MAX_CODEBOOKS + 1)], value=AUTO, label="K, the total"),
                gr.Radio([AUTO, *DECODINGS], value=AUTO, label="Decoding"),
                gr.Dropdown([AUTO, *LAYOUTS], value=AUTO, label="Generator's layout"),
                gr.Dropdown([AUTO, *AXES], value=AUTO, label="Axes"),
            ]
            players = [gr.Audio(label=label) for label in SOUNDS.values()]
            picture = gr.Image(label="Spectrograms", format="png")
            self.codes = gr.File(label="Codes", file_count="multiple")
            outputs = [*players, picture, self.codes, gr.Markdown()]
            gr.Button().click(self.restore, inputs, outputs, api_name="restore", concurrency_limit=MAX_WAITING)

    def restore(
        self, audio: str | None, tokens: str | None, model: str, keep: int, count: int | str, decoding: str, *found: str
    ) -> list[object]:
        """Restore audio or a token file, which wins over audio. The last two inputs are its layout and axes."""
        # Gradio names the route's keywords after these parameters, so they too stay as they are.
        layout, axes = found
        source = tokens or audio
        audio_model = (self.service.own_models or [OFFLINE_MODEL])[0]
        try:
            if not source:
                raise GIRError("Give audio or a token file.")
            order = Order(
                Path(source),
                model=unless_auto(model) or (None if tokens else audio_model),
                keep=int(keep),
                num_codebooks=None if count == AUTO else int(count),
                decoding=unless_auto(decoding),
                layout=unless_auto(layout),
                axes=unless_auto(axes),
                speech=False,  # nobody has said, and the judges of speech mislead on other sound
            )
            result = self._restore_once_ready(order)
        except GIRError as error:
            return [*[gr.update(visible=False)] * 6, f"**Not restored.** {plain(error)}"]
        return [*self._files(result), _summary(result)]

    def _restore_once_ready(self, order: Order) -> Result:
        """A program has no page to watch, so it waits for a download for as long as that moves."""
        try:
            return self.service.restore(order)
        except NotReadyError as error:
            loading = error.loading
        while not loading.finished.wait(0.5) and not loading.has_stalled:
            pass
        if loading.model is None:
            raise GIRError(loading.describe())
        return self.service.restore(order)

    def _files(self, result: Result) -> list[object]:
        def shown(value: str | list[str]) -> object:
            return gr.update(value=value, visible=True)

        players = [
            shown(to_cache(self.codes, result.sound_name(sound), result.sounds[sound]))
            if sound in result.sounds
            else gr.update(visible=False)
            for sound in SOUNDS
        ]
        codes = [to_cache(self.codes, name, data) for name, data in result.token_files.items()]
        return [*players, shown(to_cache(self.codes, PICTURE, result.picture)), shown(codes)]


def _summary(result: Result) -> str:
    table = result.table()
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    paragraphs = [result.verdict.sentence, f"{result.model}: {result.summary}.", *result.warnings, f"{table.title}:"]
    return "\n\n".join([*map(plain, paragraphs), "\n".join(f"|{'|'.join(row)}|" for row in rows)])
