"""CSV cells that a spreadsheet shows as text."""

import math

RISKY = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. An undefined number is left empty."""
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(RISKY) else value


def uncell(text: str) -> str:
    """Undo `cell` on text that was read back."""
    return text[1:] if text.startswith("'") and text[1:].lstrip(" ").startswith(RISKY) else text
