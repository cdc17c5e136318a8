"""Download and open a model in a thread of its own, so that no visitor waits for it."""

import io
import logging
import math
import threading
import time
from pathlib import Path
from typing import Any, Unpack

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import RemoteEntryNotFoundError
from tqdm import tqdm

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions, find_local, for_other_repository, locate_model
from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)
STALL_SECONDS = 20  # with no new byte, after which a download is said to have stalled


class Loading:
    """One model on its way. `options` are those of `from_pretrained`, which runs with `lock` held."""

    def __init__(self, name: str, lock: threading.Lock, **options: Any) -> None:
        self.name = Path(name).name
        self.model: Resynthesizer | None = None
        self.failure: str | None = None
        self.repository: str | None = None  # while it is being asked or downloaded from
        self.finished = threading.Event()
        self._new_progress().close()
        threading.Thread(target=self._load, args=(name, lock), kwargs=options, daemon=True).start()

    @property
    def has_stalled(self) -> bool:
        """Whether the Hub has sent nothing for a while."""
        return self.repository is not None and time.time() - self.progress.last_print_t > STALL_SECONDS

    def wait(self, patience: float = math.inf) -> None:
        """Wait for the model, but for a download only `patience` seconds, and only while it moves."""
        deadline = time.monotonic() + patience
        while not self.finished.wait(2):
            log.info("%s", self)
            if self.has_stalled or (self.repository and time.monotonic() > deadline):
                return

    def __str__(self) -> str:
        if self.model is not None:
            return f"{self.name} is ready."
        if self.failure is not None:
            return f"{self.name} is not available: {self.failure}"
        if self.repository is None:
            return f"{self.name} is being opened."
        total = self.progress.total
        amount = f": {self.progress.n / 1e6:.1f} of {total / 1e6:.1f} MB" if total else ""
        stalled = " The download has stalled." if self.has_stalled else ""
        return f"{self.name} is downloading {self.repository}{amount}.{stalled}"

    def _new_progress(self, *, total: int | None = None, initial: int = 0, **_: object) -> tqdm:
        """A bar for the Hub's client to count bytes in. It is shown on the page, and not in the terminal."""
        self.progress: tqdm = tqdm(total=total, initial=initial, miniters=1, file=io.StringIO(), disable=False)
        return self.progress

    def _load(
        self, name: str, lock: threading.Lock, device: str = "auto", dtype: str = "auto", **hub: Unpack[HubOptions]
    ) -> None:
        try:
            if find_local(name, "models") is None:
                self._download(name, hub)
            folder = locate_model(name, **hub)
            config = read_json(folder / "config.json")
            codec = config.get("codec")
            codec_hub = for_other_repository(hub, config.get("codec_revision"))
            if codec and find_local(codec, "codecs") is None and self._download(codec, codec_hub):
                codec_hub["local_files_only"] = True  # so that nothing waits on the network with the lock held
            self.repository = None
            with lock:
                self.model = Resynthesizer.from_pretrained(folder, device=device, dtype=dtype, **codec_hub)
        except Exception as error:  # a thread has nobody to raise it to
            self.failure = str(error) if isinstance(error, GIRError) else first_line(error)
            self.repository = None
            log.warning("%s", self)
        self.finished.set()

    def _download(self, repository: str, hub: HubOptions) -> bool:
        """Bring a repository's configuration and weights into the cache. False if they have other names."""
        self.repository = repository
        try:
            for file in ("config.json", "model.safetensors"):
                hf_hub_download(repository, file, tqdm_class=self._new_progress, **hub)  # type: ignore[call-overload]
        except RemoteEntryNotFoundError:
            return False
        except Exception as error:
            log.info("%s: %s", repository, first_line(error))
            raise GIRError(
                f"it needs {repository}, which is not on this machine and could not be downloaded from the Hub."
            ) from error
        return True


class NotReadyError(GIRError):
    """A model is still on its way."""

    def __init__(self, message: str, loading: Loading) -> None:
        super().__init__(message)
        self.loading = loading
