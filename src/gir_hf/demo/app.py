"""The Gradio app behind `gir demo` and the Space: the page, and the `/restore` route for programs."""

import os
from pathlib import Path
from typing import Any

import gradio as gr
from gradio import FileData
from gradio.utils import get_upload_folder

from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.tables import as_text
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED
from gir_hf.demo.loading import NotReadyError
from gir_hf.demo.order import AUTO, Order
from gir_hf.demo.page import MAX_MEGABYTES, MAX_WAITING, TEMPLATES, Page
from gir_hf.demo.result import CODES, MESSAGE, PICTURE, Result
from gir_hf.demo.service import KEEP_MINUTES, Service

SWEEP_SECONDS = 5 * 60


def _uploaded(file: object) -> str | None:
    """The path of a caller's file. `gr.api` passes on whatever was sent, so any other file of ours is refused here."""
    if file is None:
        return None
    path = Path(str(file.get("path")) if isinstance(file, dict) else "").resolve()
    if not path.is_relative_to(Path(get_upload_folder()).resolve()):
        raise GIRError("Give each file as gradio_client.handle_file(PATH).")
    return str(path)


def _restore_once_ready(service: Service, order: Order) -> Result:
    """A program has no page to watch, so it waits for a download for as long as that moves."""
    try:
        return service.restore(order)
    except NotReadyError as error:
        error.loading.wait()
    return service.restore(order)


def _add_route(service: Service, page: Page) -> None:
    def restore(
        audio: FileData | None,
        tokens: FileData | None = None,
        model: str = AUTO,
        keep: int = 1,
        count: int | str = AUTO,
        decoding: str = AUTO,
        layout: str = AUTO,
        axes: str = AUTO,
        prompt: FileData | None = None,
        voice: float = 0,
        lost: float = 0,
    ) -> tuple[FileData | None, FileData | None, FileData, FileData, FileData, list[FileData], str]:
        """Restore audio, or a token file. Gives four sounds, a picture, two token files and a summary."""
        try:
            if not (tokens or audio):
                raise GIRError("Give audio or a token file.")
            order = Order.of(
                source=_uploaded(tokens or audio),
                model=service.model_for_any_sound if model == AUTO and not tokens else model,
                keep=keep,
                num_codebooks=count,
                decoding=decoding,
                layout=layout,
                axes=axes,
                prompt=_uploaded(prompt),
                voice=voice,
                lost=lost,
            )
            result = _restore_once_ready(service, order)
        except GIRError as error:
            raise gr.Error(str(error), print_exception=False) from None
        files = {role: FileData(path=path, orig_name=Path(path).name) for role, path in page.serve(result).items()}
        done = f"{result.model}: {result.comparison.job.describe()}."
        summary = "\n".join([done, result.verdict, *result.warnings, *result.notes, as_text(result.table)])
        codes = [files[MESSAGE], files[CODES]]
        return files.get(ORIGINAL), files.get(FULL), files[PLAIN], files[RESTORED], files[PICTURE], codes, summary

    gr.api(restore, concurrency_limit=MAX_WAITING)


def serve(service: Service, **options: Any) -> gr.Blocks:
    """Build the app and launch it, with any further `options` of Gradio's `launch`."""
    lifetime = (SWEEP_SECONDS, 60 * KEEP_MINUTES)
    with gr.Blocks(title="Codec resynthesis", analytics_enabled=False, delete_cache=lifetime) as app:
        _add_route(service, Page(app, service))
    theme = gr.themes.Default(primary_hue="blue", font=["system-ui", "sans-serif"]).set(
        button_primary_background_fill="*primary_600",
        body_text_color_subdued="*neutral_600",
        block_title_text_color="*neutral_800",
    )
    app.queue(max_size=MAX_WAITING).launch(
        theme=theme,
        css_paths=TEMPLATES / "demo.css",
        head=f"<script>{(TEMPLATES / 'demo.js').read_text(encoding='utf-8')}</script>",
        max_file_size=f"{MAX_MEGABYTES}mb",
        footer_links=[],
        share=False,
        run_history=False,
        ssr_mode=False,
        **options,
    )
    return app


def launch(names: list[str] | None = None, *, host: str | None = None, port: int | None = None, **options: Any) -> None:
    """Serve the demo until it is interrupted, as a `Service` with these models and options."""
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    service = Service(names or [], **options)
    service.start()
    try:
        serve(service, server_name=host, server_port=port)  # Gradio's variables stand in for None
    except (OSError, OverflowError) as error:
        raise GIRError(f"The demo could not start ({first_line(error)}). Choose another {option('port')}.") from None
