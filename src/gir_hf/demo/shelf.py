"""The demo's models. Each is downloaded and opened in a thread of its own, so no visitor waits for it."""

import io
import logging
import math
import threading
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypedDict

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import RemoteEntryNotFoundError
from tqdm import tqdm

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions, find_local, for_other_repository, locate_model
from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)
STALL_SECONDS = 20  # with no new byte, after which a download is said to have stalled


class Hardware(TypedDict, total=False):
    """Where and how the models run."""

    device: str
    dtype: str


class NotReadyError(GIRError):
    """A model is still on its way."""

    def __init__(self, message: str, loading: "Loading") -> None:
        super().__init__(message)
        self.loading = loading


@dataclass
class Loading:
    """How far one model has got."""

    name: str
    model: Resynthesizer | None = None
    failure: str | None = None
    repository: str | None = None  # while it is being asked or downloaded from
    bytes_done: int = 0
    bytes_total: int = 0
    last_progress: float = field(default_factory=time.monotonic)
    finished: threading.Event = field(default_factory=threading.Event)

    @property
    def has_stalled(self) -> bool:
        """Whether the Hub has sent nothing for a while."""
        return self.repository is not None and time.monotonic() - self.last_progress > STALL_SECONDS

    def wait(self, patience: float = math.inf) -> None:
        """Wait for the model, but for a download only `patience` seconds, and only while it moves."""
        deadline = time.monotonic() + patience
        while not self.finished.wait(2):
            log.info("%s", self.describe())
            if self.has_stalled or (self.repository and time.monotonic() > deadline):
                return

    def describe(self) -> str:
        """Say in a sentence how it stands."""
        name = Path(self.name).name
        if self.model is not None:
            return f"{name} is ready."
        if self.failure is not None:
            return f"{name} is not available: {self.failure}"
        if self.repository is None:
            return f"{name} is being opened."
        amount = f": {self.bytes_done / 1e6:.1f} of {self.bytes_total / 1e6:.1f} MB" if self.bytes_total else ""
        stalled = " The download has stalled." if self.has_stalled else ""
        return f"{name} is downloading {self.repository}{amount}.{stalled}"


class _Progress(tqdm):
    """Stands in for the Hub client's bar, and tells a `Loading` instead of the terminal."""

    def __init__(self, loading: Loading, *, total: int | None = None, initial: int = 0, **_: object) -> None:
        super().__init__(total=total, initial=initial, file=io.StringIO(), disable=False)
        self.loading = loading
        self.update(0)

    def update(self, n: float | None = 1) -> None:
        self.n += n or 0
        self.loading.bytes_done = int(self.n)
        self.loading.bytes_total = int(self.total or 0)
        self.loading.last_progress = time.monotonic()


class Shelf:
    """Opens each model once, when it is first asked for."""

    def __init__(self, hardware: Hardware, hub: HubOptions) -> None:
        self.hardware = hardware
        self.hub = hub
        self.torch_lock = threading.RLock()  # held to run a model: opening one changes settings that threads share
        self._loadings: dict[str, Loading] = {}
        self._starting = threading.Lock()

    def request(self, name: str, *, retry: bool = False) -> Loading:
        """Start opening a model, unless that was done before. With `retry`, a failure does not count."""
        with self._starting:
            if name not in self._loadings or (retry and self._loadings[name].failure):
                self._loadings[name] = Loading(name)
                threading.Thread(target=self._load, args=(self._loadings[name],), daemon=True).start()
            return self._loadings[name]

    def get(self, name: str) -> Resynthesizer:
        """Give a model that is ready, or raise `NotReadyError` at once. One that failed is tried again."""
        loading = self.request(name)
        if loading.failure:
            raise NotReadyError(f"{loading.describe()} It is being tried again.", self.request(name, retry=True))
        if loading.model is None:
            raise NotReadyError(loading.describe(), loading)
        return loading.model

    def unready(self) -> list[Loading]:
        """The models that were asked for, and are on their way or have failed."""
        return [loading for loading in list(self._loadings.values()) if loading.model is None]

    def _load(self, loading: Loading) -> None:
        try:
            loading.model = self._open(loading)
        except Exception as error:  # a thread has nobody to raise it to
            loading.failure = str(error) if isinstance(error, GIRError) else first_line(error)
            log.warning("%s", loading.describe())
        loading.repository = None
        loading.finished.set()

    def _open(self, loading: Loading) -> Resynthesizer:
        if find_local(loading.name, "models") is None:
            self._download(loading, loading.name, self.hub)
        folder = locate_model(loading.name, **self.hub)
        config = read_json(folder / "config.json")
        codec = config.get("codec")
        codec_hub = for_other_repository(self.hub, config.get("codec_revision"))
        if codec and find_local(codec, "codecs") is None and self._download(loading, codec, codec_hub):
            codec_hub["local_files_only"] = True  # so that nothing waits on the network with the lock held
        loading.repository = None
        with self.torch_lock:
            return Resynthesizer.from_pretrained(folder, **self.hardware, **codec_hub)

    def _download(self, loading: Loading, repository: str, hub: HubOptions) -> bool:
        """Bring a repository's configuration and weights into the cache. False if they have other names."""
        loading.repository = repository
        try:
            for file in ("config.json", "model.safetensors"):
                hf_hub_download(repository, file, tqdm_class=partial(_Progress, loading), **hub)  # type: ignore[call-overload]
        except RemoteEntryNotFoundError:
            return False
        except Exception as error:
            log.info("%s: %s", repository, first_line(error))
            raise GIRError(
                f"it needs {repository}, which is not on this machine and could not be downloaded from the Hub."
            ) from error
        return True
