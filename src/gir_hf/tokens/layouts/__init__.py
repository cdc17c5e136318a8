"""Turn a generator's raw output into plain codes: undo its delays, cut at its end, drop its special ids."""

from gir_hf.tokens.layouts.description import Layout
from gir_hf.tokens.layouts.known import LAYOUTS, find_layout
from gir_hf.tokens.layouts.reading import LiveLayout, from_generator

__all__ = ["LAYOUTS", "Layout", "LiveLayout", "find_layout", "from_generator"]
