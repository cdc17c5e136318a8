"""Stage a checkpoint, a corpus or the Space in a folder for upload, and upload a model while it trains."""

import copy
import hashlib
import logging
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Thread
from typing import Any

from huggingface_hub.utils import tqdm as hub_tqdm
from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.cards import PACKAGE, Credits, read_credits
from gir_hf.core.errors import GIRError, quoted
from gir_hf.core.files import PARTIAL, remove, write_json, write_text
from gir_hf.core.locations import bundled
from gir_hf.hub.cards import card_for
from gir_hf.hub.destination import Destination
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.models.base import ResynthesisModel

log = logging.getLogger(__name__)
OWED = ".upload-owed"  # lies in a run's folder until its finished model is on the Hub
ROWS_PER_GROUP = 256  # of a Parquet file, which is the least that a stream reads


def stage_model(
    folder: Path, gir: Resynthesizer, name: str, records: Path | None, report: Path | None, credits: Credits
) -> None:
    """A model, its codec or a pinned reference to it, and the card that `card_for` makes."""
    gir.save_pretrained(folder)
    saved = copy.copy(gir.model)
    saved.config = type(saved.config).from_pretrained(folder)  # it says where the codec is from there
    write_text(folder / "README.md", card_for(saved, name, records, report, credits))


def stage_corpus(folder: Path, source: Path, name: str, credits: Credits) -> None:
    """A corpus as Parquet, with its codec's codebooks and a card."""
    from pyarrow import parquet  # these need the train extra, and the rest of this file does not

    from gir_hf.data import format as layout
    from gir_hf.data.opening import open_corpus

    record = layout.CorpusRecord.model_validate(open_corpus(str(source)).record)
    record.skipped = record.damaged = []  # those name files on this disk
    if record.codec and Path(record.codec).is_absolute():
        record.codec = None
    (folder / "data").mkdir(parents=True)
    for shard in sorted(source.glob("data/[!.]*")):
        table = parquet.read_table(shard) if shard.suffix == ".parquet" else layout.read_arrow(shard)
        parquet.write_table(table, folder / "data" / f"{shard.stem}.parquet", row_group_size=ROWS_PER_GROUP)
    shutil.copyfile(source / layout.GEOMETRY, folder / layout.GEOMETRY)
    write_json(folder / layout.RECORD, record.model_dump())
    write_text(folder / "README.md", layout.corpus_card(record, name=name, suffix="parquet", credits=credits))


def stage_space(folder: Path, source: Path) -> None:
    """The demo. gir_hf is not on PyPI, so the Space carries the package beside its app."""
    if not (source / "README.md").is_file():
        raise GIRError(f"{source} has no README.md, which tells the Hub how to run it. Copy that of spaces_demo.")
    litter = shutil.ignore_patterns(".*", "__pycache__")
    shutil.copytree(source, folder, ignore=litter)
    shutil.copytree(PACKAGE, folder / "gir_hf", ignore=litter, dirs_exist_ok=True)


def push(source: Resynthesizer | ResynthesisModel, repo_id: str, **options: Any) -> str:
    """What both `push_to_hub` methods do, with the `options` of a `Destination`. Returns the commit's address."""
    destination = Destination(repo_id, **options)
    model = source.model if isinstance(source, Resynthesizer) else source
    records = Path(model.name_or_path) if model.name_or_path else None
    if not isinstance(source, Resynthesizer):
        codec = codec_for(model, records or Path(), None, {"token": destination.token})
        source = Resynthesizer(copy.deepcopy(model), codec, device="cpu")  # the caller's stays on its device
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "upload")
        stage_model(folder, source, destination.full_id, records, None, read_credits(records))
        return destination.send(folder)


class TrainingPublisher:
    """Uploads a run's model: now and then in the background, where a failure costs only that upload, and at its end.

    Access is checked at the start. With `deletes`, each upload takes the run's earlier unfinished weights out of the
    Hub's history. Versions that others put in the repository stay, and so does a finished model.
    """

    def __init__(
        self, destination: Destination, run: Path, model: ResynthesisModel, codec: Codec, *, deletes: bool = False
    ) -> None:
        self.destination = destination
        self.run = run
        self.model = model
        self.codec = codec
        self.deletes = deletes
        self.credits = read_credits(run)
        self.ledger = run / ".pushed"  # the checksums of the unfinished weights on the Hub
        self.last_try = self.ledger.stat().st_mtime if self.ledger.exists() else 0.0
        self.uploading = Thread()
        hub_tqdm.set_lock(tqdm.get_lock())  # the upload's bars and the trainer's are in one set, so they need one lock
        destination.create(card_for(model, destination.full_id, None, None, self.credits))

    def owe_final_model(self) -> None:
        """Leave a note, so that a last upload that never succeeds is tried again."""
        write_text(self.run / OWED, "")

    def push_if_due(self, records: Path, seconds: float) -> None:
        """Begin to upload the model as it is now, unless the last upload is going on or began under `seconds` ago."""
        if self.uploading.is_alive() or time.time() - self.last_try < seconds:
            return
        self.last_try = time.time()
        with _warning_of_failure():
            folder = self._stage(records)
            self.uploading = Thread(target=_warning_of_failure()(self._upload), args=(folder, False))
            self.uploading.start()

    def push_final(self) -> None:
        """Upload the finished model, or raise `GIRError`."""
        self._upload(self._stage(self.run), is_final=True)
        remove(self.run / OWED)

    def wait(self) -> None:
        """Wait for the upload that is going on, if any."""
        if self.uploading.is_alive():
            self.uploading.join()

    def _stage(self, records: Path) -> Path:
        folder = self.run / f"{PARTIAL}upload"
        remove(folder)
        gir = Resynthesizer(self.model, self.codec, device=self.model.device)
        self.model.train()
        stage_model(folder, gir, self.destination.full_id, records, None, self.credits)
        return folder

    def _upload(self, folder: Path, is_final: bool) -> None:
        try:
            with (folder / "model.safetensors").open("rb") as file:
                checksum = hashlib.file_digest(file, "sha256").hexdigest()
            self.destination.upload(folder)
        finally:
            remove(folder)
        replaced = set(self.ledger.read_text().split() if self.ledger.exists() else ()) - {checksum}
        own = [] if is_final else [checksum]
        write_text(self.ledger, "\n".join([*replaced, *own]))  # so that a purge that fails is made up for
        if self.deletes:
            self.destination.purge(replaced)
            write_text(self.ledger, "\n".join(own))


@contextmanager
def _warning_of_failure() -> Iterator[None]:
    try:
        yield
    except (GIRError, OSError) as error:
        log.warning("%s Training goes on, and a later upload will take this one's place.", error)


def local_name(folder: Path) -> str:
    """A model's folder as a word of a command. A bundled name alone would mean the bundled model."""
    return quoted(f"./{folder}" if str(folder) in bundled("models") else folder)
