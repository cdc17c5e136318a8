"""CSV cells that a spreadsheet shows as text."""

import math
from typing import Any

RISKY = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. An undefined number is left empty."""
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(RISKY) else value


def uncell(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].lstrip(" ").startswith(RISKY) else text
