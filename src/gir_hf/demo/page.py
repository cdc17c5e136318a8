"""The demo's page. It answers one question: does the restored sound beat the plain decode?"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote

import gradio as gr
import jinja2

from gir_hf.core.errors import GIRError
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Order
from gir_hf.demo.controls import Controls, Values
from gir_hf.demo.downloads import to_cache
from gir_hf.demo.result import PICTURE, Result
from gir_hf.demo.service import MAX_MEGABYTES, MAX_SECONDS, MAX_WAITING, OFFLINE_MODEL, Service
from gir_hf.demo.shelf import NotReadyError
from gir_hf.demo.verdict import JUDGE_WORDINGS, SCORED_SECONDS
from gir_hf.metrics.registry import METRICS

TEMPLATES = Path(__file__).parents[1] / "templates"
INTRODUCTION = """# Does it sound better?
A neural codec stores sound in layers of detail, called codebooks. Keep only the first, and little is left.
Here a model predicts the rest."""
SMALL_PRINT = f"""Up to {MAX_SECONDS} s and {MAX_MEGABYTES} MB, with {MAX_WAITING} requests waiting. Files are deleted
within an hour. Method: Schmidt-Traub, Berdoz, Lanzendörfer and Wattenhofer, *Geometric Iterative Retrieval for Neural
Audio Codec Resynthesis*. Examples (CC BY-SA 3.0, cut and resampled): speech by June Wallack from Asterisk's sounds,
and "Awakening" by Max McCracken."""
PRIVATE = {"api_visibility": "private"}
AT_ONCE = {"queue": False, "show_progress": "hidden", **PRIVATE}

Updates = dict[object, object]  # new values, by component


class Page:
    """Lays the page out in the `gr.Blocks` that is being built, and answers its events."""

    def __init__(self, app: gr.Blocks, service: Service) -> None:
        self.service = service
        self.templates = jinja2.Environment(loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True)
        gr.Markdown(INTRODUCTION)
        with gr.Row():
            with gr.Column(scale=3):
                self.notice = gr.HTML(elem_id="notice", visible=False, js_on_load=None)
                self.try_best = gr.Button(visible=False, variant="primary")
                self.result = gr.HTML(elem_id="result", min_height=200, js_on_load=None)
            with gr.Column(scale=2):
                with gr.Row():
                    self.speech_example = gr.Button("Speech example", size="md", min_width=120)
                    self.music_example = gr.Button("Music example", size="md", min_width=120)
                self.controls = Controls(service.names)
        gr.Markdown(SMALL_PRINT, elem_id="small-print")
        self.timer = gr.Timer(1, active=False)
        self._connect(app)

    def _connect(self, app: gr.Blocks) -> None:
        controls = self.controls
        of_notice = [self.notice, self.timer, self.try_best]
        of_example = [self.result, *of_notice, *controls.inputs]
        show_speech = partial(self._show_example, self.service.speech_example)
        show_music = partial(self._show_example, self.service.music_example)
        on_result = {"show_progress_on": self.result, **PRIVATE}
        # An example is mostly remembered, so it need not wait behind uploads.
        of_examples = {"outputs": of_example, "concurrency_limit": MAX_WAITING, **on_result}

        app.load(show_speech, **of_examples)
        for event in (
            gr.on([self.speech_example.click, self.try_best.click], show_speech, **of_examples),
            self.music_example.click(show_music, **of_examples),
            controls.restore.click(self._restore, controls.inputs, [self.result, *of_notice], **on_result),
        ):
            event.then(None, js="() => girShowResult()")
        self.timer.tick(self._watch_models, None, of_notice, **AT_ONCE)

        new_audio = [controls.audio.upload, controls.audio.stop_recording]
        gr.on(new_audio, lambda: None, None, controls.file, **AT_ONCE)
        gr.on([*new_audio, controls.file.upload], self._drop_example_voice, controls.voice, controls.voice, **AT_ONCE)

        boxes = (controls.audio, controls.voice, controls.file, controls.voice_file)
        edits = [event for box in boxes for event in (box.upload, box.clear)]
        edits += [controls.audio.stop_recording, controls.voice.stop_recording]
        edits += [control.input for control in controls.inputs.difference(boxes)]
        gr.on(edits, None, js="() => girMarkOutdated()")
        # At the press and not at the answer, since a control may change between the two.
        buttons = (controls.restore, self.speech_example, self.music_example, self.try_best)
        gr.on([button.click for button in buttons], None, js="() => girMarkCurrent()")

    def _show_example(self, choose: Callable[[], Order]) -> Updates:
        order = choose()
        shown = self._answer(lambda: self.service.example(order))
        return shown | self.controls.showing(order, self.service.default_model)

    def _restore(self, values: Values) -> Updates:
        return self._answer(lambda: self.service.restore(self.controls.read_order(values)))

    def _drop_example_voice(self, voice: str | None) -> object:
        """A visitor's own recording must not come out in the example's voice."""
        return None if voice and Path(voice).name == self.service.examples.voice.name else gr.skip()

    def _answer(self, restore: Callable[[], Result]) -> Updates:
        try:
            html = self._render(restore())
        except NotReadyError as error:
            advice = f"Press Restore again once it is ready, or choose {OFFLINE_MODEL} under “Model”."
            html = self._render_error(f"{error} {advice}")
        except GIRError as error:
            html = self._render_error(str(error))
        return {self.result: html, self.try_best: gr.update(visible=False)} | self._report_models()

    def _report_models(self) -> Updates:
        """Say which models are on their way or have failed, and keep watching the former."""
        unready = self.service.shelf.unready()
        fallback = OFFLINE_MODEL if self.service.default_model != self.service.names[0] else None
        html = self.templates.get_template("demo-notice.html").render(unready=unready, fallback=fallback)
        return {
            self.notice: gr.update(value=html, visible=bool(unready)),
            self.timer: gr.Timer(active=any(loading.failure is None for loading in unready)),
        }

    def _watch_models(self) -> Updates:
        """A visitor may be listening or typing, so a model that has arrived is offered and not switched to."""
        updates = self._report_models()
        if not self.service.shelf.unready():
            name = Path(self.service.default_model).name
            updates[self.try_best] = gr.update(value=f"Ready: hear the example with {name}", visible=True)
        return updates

    def _link(self, name: str, data: bytes) -> str:
        return "gradio_api/file=" + quote(to_cache(self.result, name, data))

    def _render_error(self, message: str) -> str:
        return self.templates.get_template("demo-result.html").render(error=message)

    def _render(self, result: Result) -> str:
        links = {sound: self._link(result.sound_name(sound), data) for sound, data in result.sounds.items()}
        players = [
            {"id": sound, "label": result.labels[sound], "detail": _detail(result, sound), "url": links[sound]}
            for sound in (PLAIN, RESTORED, ORIGINAL if ORIGINAL in links else FULL)
            if sound in links
        ]
        return self.templates.get_template("demo-result.html").render(
            result=result,
            players=players,
            sound_links={result.sound_name(sound): link for sound, link in links.items()},
            token_links={name: self._link(name, data) for name, data in result.token_files.items()},
            picture=self._link(PICTURE, result.picture),
            table=result.table(),
            metrics=[METRICS[name] for name in result.verdict.metrics],
            wordings=JUDGE_WORDINGS,
            scored_seconds=SCORED_SECONDS,
            missing=[METRICS[name].label for name in self.service.panel.missing],
        )


def _detail(result: Result, sound: str) -> str:
    return "before the codec" if sound == ORIGINAL else f"{result.kilobits[sound]:.2f} kbit/s"
