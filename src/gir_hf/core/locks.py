"""Keep two jobs from writing one folder at once."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from gir_hf.core.errors import GIRError
from gir_hf.core.files import FOLDER_LOCK, contents, holding, sweep


@contextmanager
def locked(folder: Path, *, main_process: bool = True) -> Iterator[None]:
    """Make `folder` this job's own, and clear what killed jobs left in it and in its subfolders.

    A second job is refused at once, even in the same process. The folder is made if it is absent,
    and removed again if the job leaves it empty. Look at what it holds only inside the block.

    Args:
        folder (`Path`): The folder that the job writes.
        main_process (`bool`, *optional*, defaults to `True`):
            Processes that were launched together are one job, and the main one holds its lock.
            The others pass `False`, and wait for the main one before they write.
    """
    if not main_process:
        yield
        return
    if folder.exists() and not folder.is_dir():
        raise GIRError(f"{folder} is a file, and the output is a folder. Choose another name.")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, new_folders)
        try:
            stack.enter_context(holding(folder / FOLDER_LOCK))
        except Timeout:
            raise GIRError(
                f"Another job is writing to {folder}. Wait for it to end, or choose another folder.",
            ) from None
        for place in (folder, *contents(folder)):
            if place is folder or not place.is_symlink():
                sweep(place)
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
