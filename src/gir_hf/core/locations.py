"""Find a checkpoint by bundled name, folder or Hub id."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict, Unpack

from gir_hf.core.errors import GIRError, check_keywords, first_line
from gir_hf.core.files import PathLike

BUNDLED = Path(__file__).parents[1] / "bundled"


class HubOptions(TypedDict, total=False):
    """The keywords that every loader passes on to the Hub."""

    revision: str | None
    token: str | bool | None
    cache_dir: str | Path | None
    local_files_only: bool
    force_download: bool


HUB_KEYWORDS = tuple(HubOptions.__annotations__)


class Hub:
    """`push_to_hub` must be a method, as in transformers, while its card needs every layer above the models.

    So the methods call `push`, and the package's `__init__` says what that is.
    """

    push: Callable[..., str]


def bundled(kind: str) -> dict[str, Path]:
    """The `models` or `codecs` that ship in the package, by name."""
    return {path.parent.name: path.parent for path in sorted((BUNDLED / kind).glob("*/config.json"))}


def find_local(name: PathLike, kind: str) -> Path | None:
    """A bundled name wins over a folder of that name; write ./NAME for the folder. None means a Hub id."""
    if isinstance(name, str) and name in bundled(kind):
        return bundled(kind)[name]
    if Path(name).exists():
        return Path(name)
    text = os.fspath(name)
    could_be_hub_id = isinstance(name, str) and text.count("/") == 1 and not text.startswith((".", "/", "~"))
    if not could_be_hub_id:
        names = f"a bundled name ({', '.join(bundled(kind))}), " if bundled(kind) else ""
        raise GIRError(f"'{name}' was not found. Give {names}a path that exists, or a Hub id such as owner/name.")
    return None


@contextmanager
def downloading(name: PathLike) -> Iterator[None]:
    """Turn the many ways in which a download fails into one message."""
    try:
        yield
    except GIRError:
        raise
    except Exception as error:
        raise GIRError(
            f"'{name}' could not be loaded from disk or from the Hub ({first_line(error)}). "
            "Check the name and the network; for a private repository, run `hf auth login`."
        ) from error


@contextmanager
def no_transformers_bars() -> Iterator[None]:
    """Hide the bar that it draws for each load and save of weights. Download bars stay."""
    from transformers.utils.logging import set_tqdm_hook

    previous = set_tqdm_hook(lambda make, args, kwargs: make(*args, **kwargs | {"disable": True}))
    try:
        yield
    finally:
        set_tqdm_hook(previous)


def locate_model(name: PathLike, *, subfolder: str = "", **hub: Unpack[HubOptions]) -> Path:
    """The folder of a checkpoint, downloaded if need be."""
    check_keywords(hub, HUB_KEYWORDS, "A loader")
    folder = find_local(name, "models")
    if folder is None:
        from huggingface_hub import snapshot_download

        with downloading(name):
            folder = Path(snapshot_download(str(name), allow_patterns=["*.json", "*.safetensors"], **hub))
    folder = folder / subfolder
    if not (folder / "config.json").is_file():
        is_run = (folder / "run.json").exists()
        remedy = "Run the same training command again to finish it" if is_run else "Check the path"
        raise GIRError(f"{name} holds no finished checkpoint (no config.json). {remedy}.")
    return folder


def for_other_repository(hub: HubOptions, revision: str | None) -> HubOptions:
    """The same credentials and cache, for a repository that has its own revision."""
    return {**hub, "revision": revision}
