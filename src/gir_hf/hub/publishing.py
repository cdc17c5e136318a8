"""Upload a checkpoint, a corpus or the Space."""

import copy
import hashlib
import logging
import shutil
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from transformers import PreTrainedConfig

from gir_hf.codecs.base import Codec
from gir_hf.core.cards import PACKAGE, Credits, read_credits
from gir_hf.core.errors import GIRError, quoted
from gir_hf.core.files import PARTIAL, remove, write_json, write_text
from gir_hf.core.locations import bundled
from gir_hf.hub import cards
from gir_hf.hub.destination import Destination
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.models.base import ResynthesisModel

log = logging.getLogger(__name__)
ROWS_PER_GROUP = 256  # of a Parquet file, which is the least that a stream reads


def card_for(
    model: ResynthesisModel,
    name: str,
    records: Path | None,
    report: Path | None,
    credits: Credits,
    config: PreTrainedConfig | None = None,  # as it is published, if that is not the model's own
) -> str:
    """A card from the run in `records`, and from `report` or else one there that scored these very weights."""
    measured = cards.report_on_weights(model.digest(), records, report)
    return cards.model_card(name, config or model.config, run=cards.read_run(records), report=measured, credits=credits)


def _stage_model(
    folder: Path, repo_id: str, *, gir: Resynthesizer, records: Path | None, report: Path | None, credits: Credits
) -> None:
    gir.save_pretrained(folder)
    saved = type(gir.model.config).from_pretrained(folder)  # it says where the codec is from there
    write_text(folder / "README.md", card_for(gir.model, repo_id, records, report, credits, saved))


def publish_model(
    gir: Resynthesizer, destination: Destination, *, records: Path | None, report: Path | None, credits: Credits
) -> str:
    """Upload a model, its codec or a pinned reference to it, and the card that `card_for` makes."""
    return destination.send("model", partial(_stage_model, gir=gir, records=records, report=report, credits=credits))


def push(
    source: Resynthesizer | ResynthesisModel,
    repo_id: str,
    *,
    private: bool = False,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
) -> str:
    """What both `push_to_hub` methods do. Returns the commit's address."""
    destination = Destination(repo_id, private, token, revision, message=commit_message)
    model = source.model if isinstance(source, Resynthesizer) else source
    records = Path(model.name_or_path) if model.name_or_path else None
    if not isinstance(source, Resynthesizer):
        codec = codec_for(model, records or Path(), None, {"token": token})
        source = Resynthesizer(copy.deepcopy(model), codec, device="cpu")  # the caller's stays on its device
    return publish_model(source, destination, records=records, report=None, credits=read_credits(records))


def publish_corpus(source: Path, destination: Destination, credits: Credits) -> str:
    """Upload a corpus as Parquet, with its codec's codebooks and a card."""
    from pyarrow import parquet  # these need the train extra, and the rest of this file does not

    from gir_hf.data import format as layout
    from gir_hf.data.opening import open_corpus

    record = layout.CorpusRecord.model_validate(open_corpus(str(source)).record)
    record.skipped = record.damaged = []  # those name files on this disk
    if record.codec and Path(record.codec).is_absolute():
        record.codec = None

    def stage(folder: Path, repo_id: str) -> None:
        (folder / "data").mkdir(parents=True)
        for shard in sorted(source.glob("data/[!.]*")):
            table = parquet.read_table(shard) if shard.suffix == ".parquet" else layout.read_arrow(shard)
            parquet.write_table(table, folder / "data" / f"{shard.stem}.parquet", row_group_size=ROWS_PER_GROUP)
        shutil.copyfile(source / layout.GEOMETRY, folder / layout.GEOMETRY)
        write_json(folder / layout.RECORD, record.model_dump())
        write_text(folder / "README.md", layout.corpus_card(record, name=repo_id, suffix="parquet", credits=credits))

    return destination.send("dataset", stage)


def publish_space(source: Path, destination: Destination) -> str:
    """Upload the demo. gir_hf is not on PyPI, so the Space carries the package beside its app."""

    def stage(folder: Path, repo_id: str) -> None:
        litter = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(source, folder, ignore=litter)
        shutil.copytree(PACKAGE, folder / "gir_hf", ignore=litter, dirs_exist_ok=True)
        if not (folder / "README.md").exists():  # it tells the Hub how to run the app
            write_text(folder / "README.md", cards.space_card())

    return destination.send("space", stage)


class TrainingPublisher:
    """Uploads a run's model in the background, and takes the versions that it replaces out of the Hub's history.

    Access is checked at the start, and a later failure costs only that upload. Versions that others put in the
    repository stay, and so does a finished model.
    """

    def __init__(self, destination: Destination, run: Path, model: ResynthesisModel, codec: Codec) -> None:
        self.destination = destination
        self.run = run
        self.model = model
        self.codec = codec
        self.credits = read_credits(run)
        self.repo_id = destination.create("model", card_for(model, destination.repo_id, None, None, self.credits))
        self.ledger = run / ".pushed"  # the checksums of the unfinished weights on the Hub, kept for a resumed run
        self.worker = ThreadPoolExecutor(1)
        self.upload: Future[None] | None = None

    def push(self, records: Path, *, is_final: bool = False) -> None:
        """Begin to upload the model as it is now. While an upload is going on, only a final model follows it."""
        if self.upload is not None and not self.upload.done() and not is_final:
            return
        self.wait()
        folder = self.run / f"{PARTIAL}upload"
        with self._warning_of_failure():
            remove(folder)
            gir = Resynthesizer(self.model, self.codec, device=self.model.device)
            self.model.train()
            _stage_model(folder, self.repo_id, gir=gir, records=records, report=None, credits=self.credits)
            self.upload = self.worker.submit(self._upload, folder, is_final)

    def wait(self) -> None:
        """Wait for the upload that is going on, if any."""
        upload, self.upload = self.upload, None
        with self._warning_of_failure():
            if upload is not None:
                upload.result()

    @contextmanager
    def _warning_of_failure(self) -> Iterator[None]:
        try:
            yield
        except (GIRError, OSError) as error:
            log.warning("%s The model is safe on disk: gir publish %s %s", error, local_name(self.run), self.repo_id)

    def _upload(self, folder: Path, is_final: bool) -> None:
        try:
            with (folder / "model.safetensors").open("rb") as file:
                checksum = hashlib.file_digest(file, "sha256").hexdigest()
            self.destination.upload("model", folder, self.repo_id)
        finally:
            remove(folder)
        replaced = set(self.ledger.read_text().split() if self.ledger.exists() else ()) - {checksum}
        own = [] if is_final else [checksum]
        write_text(self.ledger, "\n".join([*replaced, *own]))  # so that a purge that fails is made up for
        self.destination.purge(self.repo_id, replaced)
        write_text(self.ledger, "\n".join(own))


def local_name(folder: Path) -> str:
    """A model's folder as a word of a command. A bundled name alone would mean the bundled model."""
    return quoted(f"./{folder}" if str(folder) in bundled("models") else folder)
