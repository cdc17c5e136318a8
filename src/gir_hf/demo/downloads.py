"""Hand files to visitors through Gradio's cache, which deletes them in time."""

import tempfile
from pathlib import Path

from gradio.blocks import Block


def to_cache(owner: Block, name: str, data: bytes) -> str:
    """Put a file where Gradio serves it from, and return its path there."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(data)
        return str(owner.move_resource_to_block_cache(Path(folder, name)))
