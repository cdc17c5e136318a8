"""The demo's page. It answers one question: does the restored sound beat the plain decode?

The server never sets a control. templates/demo.js keeps their values over a reload, and stamps each request with
them, so that the page can tell when a result no longer fits.
"""

import tempfile
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import gradio as gr
import jinja2

from gir_hf.core.errors import GIRError
from gir_hf.demo.judging import SCORED_SECONDS
from gir_hf.demo.order import AUTO, CONTROLS, MAX_SECONDS, Order
from gir_hf.demo.result import Result
from gir_hf.demo.service import EXAMPLES, KEEP_MINUTES, OFFLINE_MODEL, Service
from gir_hf.metrics.registry import METRICS
from gir_hf.tokens.files import AXES, SUFFIXES
from gir_hf.tokens.layouts import LAYOUTS

MAX_MEGABYTES = 20
MAX_WAITING = 16
OWN_FILE = "Your own file"
TEMPLATES = Path(__file__).parents[1] / "templates"
INTRODUCTION = """# Does it sound better?
A neural codec stores sound in layers of detail, called codebooks. Keep only the first, and little is left.
Here a model predicts the rest."""
SMALL_PRINT = f"""Up to {MAX_SECONDS} s and {MAX_MEGABYTES} MB, with {MAX_WAITING} requests waiting. Files are deleted
within an hour. Method: Schmidt-Traub, Berdoz, Lanzendörfer and Wattenhofer, *Geometric Iterative Retrieval for Neural
Audio Codec Resynthesis*. Examples (CC BY-SA 3.0, cut and resampled): speech by June Wallack from Asterisk's sounds,
and "Awakening" by Max McCracken."""
NO_MICROPHONE = """<p class="gir-notice" role="alert">The microphone was refused, or there is none. Allow it in the
browser's settings, or add a file instead. A page on another machine can record only over HTTPS.</p>"""
QUIET: dict[str, Any] = {"show_progress": "hidden", "api_visibility": "private"}

Updates = dict[object, object]  # new values, by component


def _choice(keyword: str, choices: Iterable[str | tuple[str, str]], explanation: str) -> gr.Radio:
    """Not a dropdown: Gradio's stay open when the Tab key passes through them."""
    return gr.Radio([AUTO, *choices], value=AUTO, label=CONTROLS[keyword], info=explanation)


def _text(keyword: str, explanation: str) -> gr.Textbox:
    return gr.Textbox(label=CONTROLS[keyword], info=explanation)


def _number(keyword: str, value: int, explanation: str) -> gr.Number:
    return gr.Number(value, label=CONTROLS[keyword], info=explanation)


def _file_box(label: str, elem_id: str) -> gr.File:
    """It takes any file, which Gradio's audio box does not. A recording lands in it too, and either X deletes it."""
    box = gr.File(label=label, elem_id=elem_id, height=160)
    with gr.Accordion("Record instead", open=False):
        gr.HTML(NO_MICROPHONE, elem_classes="if-no-microphone", js_on_load=None)
        recorder = gr.Audio(
            sources=["microphone"],
            type="filepath",
            editable=False,
            buttons=[],
            container=False,
            elem_id=f"{elem_id}-recorder",
        )
    recorder.change(None, [recorder, box], box, js="(recording, file) => gir.fileAfter(recording, file)")
    box.clear(None, None, recorder, js="() => null")
    return box


class Page:
    """Lays the page out in the `gr.Blocks` that is being built, and answers its events."""

    def __init__(self, app: gr.Blocks, service: Service) -> None:
        self.service = service
        self.templates = jinja2.Environment(loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True)
        gr.Markdown(INTRODUCTION)
        gr.HTML('<p class="gir-progress" role="status">Restoring…</p>', elem_id="progress", js_on_load=None)
        with gr.Row():
            with gr.Column(scale=3):
                self.notice = gr.HTML(elem_id="notice", visible=False, js_on_load=None)
                self.try_best = gr.Button(visible=False, variant="primary")
                self.result = gr.HTML(elem_id="result", min_height=200, js_on_load=None)
            with gr.Column(scale=2):
                self.controls = self._add_controls()
        gr.Markdown(SMALL_PRINT, elem_id="small-print")
        self.timer = gr.Timer(1, active=False)
        self._connect(app)

    def _add_controls(self) -> dict[str, Any]:
        """The controls by their keywords in an `Order`, and the choice of an example under "sound"."""
        controls: dict[str, Any] = {}
        controls["sound"] = gr.Radio([*EXAMPLES, OWN_FILE], value=EXAMPLES[0], label="Sound")
        controls["source"] = _file_box("Your own audio, video or token file", "source")
        controls["model"] = _choice(
            "model",
            [(Path(name).name, name) for name in self.service.names],
            "mimi is for speech. pocket is a small codec for trying any sound. "
            "auto takes the first that is ready and suits the sound, or the one that fits a token file.",
        )
        self.restore = gr.Button("Restore", variant="primary", elem_id="restore")
        with gr.Accordion("What is sent, and what is lost", open=False):
            controls["keep"] = _number("keep", 1, "Each costs more bits, and leaves less to restore.")
            controls["voice"] = _number(
                "voice", 0, "The first seconds of speech keep more codebooks, so the rest needs no prompt. Try 2."
            )
            controls["lost"] = _number("lost", 0, "At random, as on a bad network. Try 15.")
        with gr.Accordion(CONTROLS["prompt"], open=False):
            gr.Markdown(
                "Few codebooks say little about who is speaking. Another 3 to 60 s of the same speaker "
                "help the model keep their voice. **Use a voice only with its owner's consent.**"
            )
            controls["prompt"] = _file_box("The speaker, as audio or a token file", "prompt")
        with gr.Accordion("How to restore", open=False):
            controls["num_codebooks"] = _text(
                "num_codebooks", "The kept and the predicted together. Leave it empty for the model's own choice."
            )
            controls["decoding"] = _choice(
                "decoding",
                ("soft", "nearest", "sample"),
                "soft blends the likely codes. nearest takes one, as the paper does. sample draws one at random.",
            )
        with gr.Accordion("How to read a token file", open=False):
            gr.Markdown(f"A token file holds a codec's codes: {' '.join(SUFFIXES)}.")
            controls["layout"] = _choice("layout", LAYOUTS, "If the file is a generator's raw output, its name.")
            controls["axes"] = _choice("axes", AXES, "The order of batch (b), codebooks (k) and frames (t).")
            controls["key"] = _text("key", "The name of the codes, in a file with several arrays.")
            controls["item"] = _text("item", "One clip of a batch, counted from 0.")
        return controls

    def _connect(self, app: gr.Blocks) -> None:
        controls = list(self.controls.values())
        sound, source = self.controls["sound"], self.controls["source"]
        of_notice = [self.notice, self.timer, self.try_best]
        recalled = app.load(None, controls, controls, js="(...values) => gir.recall(values)")
        gr.on([control.change for control in controls], None, controls, js="(...values) => gir.note(values)")
        source.change(None, [source, sound], sound, js=f"(file, sound) => gir.isNew(file) ? '{OWN_FILE}' : sound")
        stamp = gr.Textbox(visible=False)
        for trigger in (recalled.then, partial(gr.on, [sound.input, self.restore.click, self.try_best.click])):
            trigger(
                self._answer,
                [stamp, *controls],
                [self.result, *of_notice],
                js="(stamp, ...values) => [gir.ask(values), ...values]",
                trigger_mode="always_last",
                concurrency_limit=MAX_WAITING,  # a remembered example need not wait behind uploads
                **QUIET,
            ).then(None, js="() => gir.answered()")
        self.timer.tick(self._watch_models, None, of_notice, queue=False, **QUIET)

    def _restore(self, sound: str, source: str | None, **settings: object) -> Result:
        if sound != OWN_FILE:
            return self.service.example(sound, **settings)
        if source is None:
            raise GIRError("Add or record a file of your own, or choose an example.")
        return self.service.restore(Order.of(source=source, **settings))

    def _answer(self, stamp: str, *values: Any) -> Updates:
        shown: dict[str, object]
        try:
            result = self._restore(**dict(zip(self.controls, values, strict=True)))
            links = {role: "gradio_api/file=" + quote(path) for role, path in self.serve(result).items()}
            shown = {"result": result, "links": links, "missing": self.service.panel.missing}
        except GIRError as error:
            shown = {"error": str(error)}
        html = self.templates.get_template("demo-result.html").render(
            shown, stamp=stamp, made=time.time(), minutes=KEEP_MINUTES, metrics=METRICS, seconds=SCORED_SECONDS
        )
        return {self.result: html, self.try_best: gr.update(visible=False)} | self._report_models()

    def serve(self, result: Result) -> dict[str, str]:
        """Put a result's files in Gradio's cache, which deletes them in time, and give their paths there."""
        paths = {}
        with tempfile.TemporaryDirectory() as folder:
            for role, (name, data) in result.files.items():
                Path(folder, name).write_bytes(data)
                paths[role] = str(self.result.move_resource_to_block_cache(Path(folder, name)))
        return paths

    def _report_models(self) -> Updates:
        """Say which models are on their way or have failed, and keep watching the former."""
        unready = self.service.unready()
        fallback = OFFLINE_MODEL if self.service.default_model != self.service.names[0] else None
        html = self.templates.get_template("demo-notice.html").render(unready=unready, fallback=fallback)
        return {
            self.notice: gr.update(value=html, visible=bool(unready)),
            self.timer: gr.Timer(active=any(loading.failure is None for loading in unready)),
        }

    def _watch_models(self) -> Updates:
        """A visitor may be listening or typing, so a model that has arrived is offered and not switched to."""
        updates = self._report_models()
        if not self.service.unready():
            name = Path(self.service.default_model).name
            updates[self.try_best] = gr.update(value=f"{name} is ready: restore again", visible=True)
        return updates
