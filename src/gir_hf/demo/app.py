"""The Gradio app behind `gir demo` and the Space."""

import io
import os
import tempfile
from pathlib import Path
from typing import Any

import gradio as gr
from PIL import Image

from gir_hf.audio import loudness, to_pcm16
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.locations import bundled
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, SAMPLES, compare
from gir_hf.hub.cards import plain
from gir_hf.inference.files.choice import AUDIO_MODEL, Models
from gir_hf.inference.files.job import Job, Request
from gir_hf.tokens.files import AXES, SUFFIXES
from gir_hf.tokens.layouts import LAYOUTS

MAX_SECONDS, MAX_MEGABYTES, MAX_QUEUE, KEEP_MINUTES = 30, 20, 16, 30
AUTO = "auto"
STYLE = "#summary :is(th, td) { word-break: normal; overflow-wrap: normal; padding: 4px 8px; border-color: #8884; }"
SOUNDS = (ORIGINAL, FULL, PLAIN, RESTORED)
INTRODUCTION = f"""# Codec resynthesis
A neural codec stores sound as a stack of codebooks. Keep only the first, and hear a model predict the rest.
The bundled `pocket` codec is a small one, made for trying this out; `mimi` is for speech, and downloads Kyutai's codec
when first picked. Limits: {MAX_SECONDS} s, {MAX_MEGABYTES} MB, and {MAX_QUEUE} requests waiting.
Files are deleted within an hour."""
CREDITS = """Method: Schmidt-Traub, Berdoz, Lanzendörfer and Wattenhofer, *Geometric Iterative Retrieval for Neural
Audio Codec Resynthesis*. Examples (CC BY-SA 3.0, cut and resampled): speech by June Wallack from Asterisk's sounds,
and "Awakening" by Max McCracken."""


def _chosen(value: Any) -> Any:
    return None if value == AUTO else value


class Demo:
    def __init__(self, names: list[str], loading: dict[str, Any]) -> None:
        self.names, self.loading = list(dict.fromkeys([*names, AUDIO_MODEL, *bundled("models")])), loading
        self.loaded: dict[str, Any] = {}
        # The other bundled models wait until they are picked, because their codecs must be downloaded.
        self.most = max(self.models(name).get().num_codebooks for name in [*names, AUDIO_MODEL])

    def models(self, name: str | None) -> Models:
        return Models(name, self.loading, self.loaded)

    def restore(
        self, audio: str | None, tokens: str | None, model: str, keep: int, count: Any, decoding: str, *found: str
    ) -> list[Any]:
        """A token file wins over audio. `found` is its layout and axes."""
        try:
            if not (source := tokens or audio):
                raise GIRError("Upload or record some audio, drop in a token file, or pick an example.")
            request = Request(int(keep), _chosen(count), _chosen(decoding), 0, *map(_chosen, found))
            name = _chosen(model) or (None if tokens else self.names[0])
            result = compare(Path(source), self.models(name), request, max_seconds=MAX_SECONDS)
        except GIRError as error:
            return [*[gr.update(visible=False)] * 6, f"**Not restored.** {plain(error)}"]
        table, sounds = result.table(), loudness.match(result.sounds, result.rate)
        rows = [table.header, ["---"] * len(table.header), *table.rows]
        text = "\n".join(
            [
                f"The sound was {result.job.note}. Levels are matched; distances are to the full decode.\n",
                *(f"|{'|'.join(r)}|" for r in rows),
            ]
        )
        # int16, because Gradio would scale floats to their peak and undo the matching
        players = [
            gr.update(value=(result.rate, to_pcm16(sounds[s])), visible=True)
            if s in sounds
            else gr.update(visible=False)
            for s in SOUNDS
        ]
        picture = Image.open(io.BytesIO(result.picture(list(SOUNDS), columns=2)))
        return [
            *players,
            gr.update(value=picture, visible=True),
            gr.update(value=self._files(result.job), visible=True),
            text,
        ]

    def _files(self, job: Job) -> list[str]:
        """The kept codes, and all the codebooks as token output makes them. They go into Gradio's expiring cache."""
        suffixes = (".gir", ".npy") if job.tokens.is_timeline else (".dac", ".dac")
        with tempfile.TemporaryDirectory() as folder:
            kept, restored = Path(folder, f"kept{suffixes[0]}"), Path(folder, f"restored{suffixes[1]}")
            Job.of(job.gir, job.tokens, kept.suffix, Request(codebooks=job.plan.given)).write(kept)
            Job.of(job.gir, job.tokens, restored.suffix, Request()).write(restored)
            return [self.downloads.move_resource_to_block_cache(path) for path in (kept, restored)]

    def build(self) -> gr.Blocks:
        cache = (5 * 60, KEEP_MINUTES * 60)
        with gr.Blocks(title="Codec resynthesis", analytics_enabled=False, delete_cache=cache) as app:
            gr.Markdown(INTRODUCTION)
            with gr.Row():
                with gr.Column(scale=2):
                    audio = gr.Audio(
                        label="Audio",
                        sources=["upload", "microphone"],
                        type="filepath",
                        elem_id="audio",
                        editable=False,
                        buttons=["download"],
                    )
                    examples = [[str(path)] for path in sorted(SAMPLES.glob("*.flac"), reverse=True)]
                    gr.Examples(examples, audio, cache_examples=False)
                    with gr.Accordion("Or a token file", open=False):
                        tokens = gr.File(label=" ".join(SUFFIXES), elem_id="tokens", height=130)
                        layout = gr.Dropdown([AUTO, *LAYOUTS], value=AUTO, label="Generator's layout")
                        axes = gr.Dropdown([AUTO, *AXES], value=AUTO, label="Axes (batch, k codebooks, t frames)")
                    with gr.Group():
                        with gr.Row():
                            choices = [AUTO, *((Path(name).name, name) for name in self.names)]
                            model = gr.Dropdown(choices, value=AUTO, label="Model", min_width=110)
                            count = gr.Dropdown(
                                [AUTO, *range(1, self.most + 1)], value=AUTO, label="K, the total", min_width=110
                            )
                        keep = gr.Slider(1, self.most - 1, value=1, step=1, label="Codebooks kept")
                        decoding = gr.Radio([AUTO, "soft", "nearest", "sample"], value=AUTO, label="Decoding")
                    with gr.Row():
                        run = gr.Button("Restore", variant="primary", min_width=110)
                        paper = gr.Button("Use the paper's rule", min_width=110)
                with gr.Column(scale=3):
                    summary = gr.Markdown("Results appear here.", elem_id="summary")
                    players = []
                    for pair in (SOUNDS[:2], SOUNDS[2:]):
                        with gr.Row():
                            options = {
                                "interactive": False,
                                "visible": False,
                                "buttons": ["download"],
                                "min_width": 300,
                            }
                            players += [gr.Audio(label=s, elem_id=s.split()[0].lower(), **options) for s in pair]
                    picture = gr.Image(show_label=False, visible=False, interactive=False, format="png", buttons=[])
                    self.downloads = gr.File(label="Codes", file_count="multiple", visible=False, elem_id="codes")
            gr.Markdown(CREDITS)
            inputs, outputs = (
                [audio, tokens, model, keep, count, decoding, layout, axes],
                [*players, picture, self.downloads, summary],
            )
            run.click(self.restore, inputs, outputs, api_name="restore")
            # `nearest` with no count means all of whichever model's codebooks.
            rule = paper.click(
                lambda: (AUTO, "nearest"), None, [count, decoding], api_visibility="private", queue=False
            )
            rule.then(self.restore, inputs, outputs, api_visibility="private")
            audio.change(lambda: None, None, tokens, api_visibility="private", queue=False)
        return app.queue(max_size=MAX_QUEUE)


def launch(
    names: list[str] | None = None,
    *,
    host: str | None = None,
    port: int | None = None,
    loading: dict[str, Any] | None = None,
) -> None:
    """Serve until interrupted. With no host or port, Gradio's environment variables decide, as on a Space."""
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    app = Demo(names or [], loading or {}).build()
    limits = {
        "max_file_size": f"{MAX_MEGABYTES}mb",
        "allowed_paths": [str(SAMPLES)],
        "footer_links": [],
        "ssr_mode": False,
    }
    try:
        app.launch(server_name=host, server_port=port, share=False, css=STYLE, run_history=False, **limits)
    except (OSError, OverflowError) as error:
        raise GIRError(f"The demo could not start ({first_line(error)}). Choose another --port.") from None
