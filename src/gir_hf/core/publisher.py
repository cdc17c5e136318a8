"""How a model reaches the code that uploads it, which lies above it and so cannot be imported from it.

The top of the package fills this slot.
"""

from collections.abc import Callable

_publishers: list[Callable[..., str]] = []


def set_publisher(publisher: Callable[..., str]) -> None:
    """Name the function behind every `push_to_hub`."""
    _publishers[:] = [publisher]


def publish(source: object, repo_id: str, **options: object) -> str:
    """Upload a model or a resynthesizer, and return the address of the commit."""
    return _publishers[0](source, repo_id, **options)
