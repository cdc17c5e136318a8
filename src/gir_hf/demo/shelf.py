"""Until tools/showcase.py has moved to `Service.load`."""

from typing import Any


def Shelf(*options: object) -> Any:
    """Pass nothing in its place."""
