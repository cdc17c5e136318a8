"""Start the Gradio app behind `gir demo` and the Space."""

import os
import tempfile
from pathlib import Path

import gradio as gr

from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.locations import HubOptions
from gir_hf.demo.examples import SAMPLES, Examples
from gir_hf.demo.page import TEMPLATES, Page
from gir_hf.demo.route import RestoreRoute
from gir_hf.demo.service import MAX_MEGABYTES, MAX_WAITING, Service
from gir_hf.demo.shelf import Hardware, Shelf

SWEEP_SECONDS = 5 * 60
KEEP_SECONDS = 30 * 60


def build_app(service: Service) -> gr.Blocks:
    """Put the page and the `/restore` route together."""
    with gr.Blocks(
        title="Codec resynthesis", analytics_enabled=False, delete_cache=(SWEEP_SECONDS, KEEP_SECONDS)
    ) as app:
        Page(app, service)
        RestoreRoute(service)
    return app.queue(max_size=MAX_WAITING)


def launch_options() -> dict[str, object]:
    """The page's look, script and limits, which Gradio takes at launch."""
    theme = gr.themes.Default(primary_hue="blue", font=["system-ui", "sans-serif"]).set(
        button_primary_background_fill="*primary_600",
        body_text_color_subdued="*neutral_600",
        block_title_text_color="*neutral_800",
    )
    return {
        "theme": theme,
        "css_paths": TEMPLATES / "demo.css",
        "head": f"<script>{(TEMPLATES / 'demo.js').read_text(encoding='utf-8')}</script>",
        "max_file_size": f"{MAX_MEGABYTES}mb",
        "allowed_paths": [str(SAMPLES)],
        "footer_links": [],
        "share": False,
        "run_history": False,
        "ssr_mode": False,
    }


def launch(
    names: list[str] | None = None,
    *,
    host: str | None = None,
    port: int | None = None,
    hardware: Hardware | None = None,
    hub: HubOptions | None = None,
) -> None:
    """Serve the demo until it is interrupted.

    Args:
        names (`list[str]`, *optional*): Models to offer before the bundled ones. The page opens on the first.
        host (`str`, *optional*): The address to listen on. Without it, Gradio's environment variables decide.
        port (`int`, *optional*): The port, likewise.
        hardware (`dict`, *optional*): `device` and `dtype`, as for `Resynthesizer`.
        hub (`dict`, *optional*): `revision`, `token`, `cache_dir` and `local_files_only`.
    """
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    with tempfile.TemporaryDirectory() as folder:
        service = Service(names or [], Shelf(hardware or {}, hub or {}), Examples.write(Path(folder)))
        service.start()
        app = build_app(service)
        try:
            app.launch(server_name=host, server_port=port, **launch_options())
        except (OSError, OverflowError) as error:
            raise GIRError(
                f"The demo could not start ({first_line(error)}). Choose another {option('port')}."
            ) from None
