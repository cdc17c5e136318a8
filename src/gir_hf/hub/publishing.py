"""Upload a checkpoint, a corpus or the Space."""

import copy
import logging
import shutil
from pathlib import Path

from transformers import PreTrainedConfig

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import write_json, write_text
from gir_hf.hub import cards
from gir_hf.hub.destination import Destination
from gir_hf.hub.records import Credits, read_credits, read_run, report_on_weights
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
    config: PreTrainedConfig | None = None,
) -> str:
    """A model's card.

    Args:
        model: The model.
        name: What it is published as.
        records: Its run's folder. A report there is used only if it scored these very weights.
        report: A report that must have scored them.
        credits: Its licence and sources.
        config: The config as it is published, if that is not the model's own.
    """
    measured = report_on_weights(model.digest(), records, report)
    return cards.model_card(name, config or model.config, run=read_run(records), report=measured, credits=credits)


def publish_model(
    gir: Resynthesizer,
    destination: Destination,
    *,
    records: Path | None,
    report: Path | None = None,
    credits: Credits | None = None,
) -> str:
    """Upload a model, its codec or a pinned reference to it, and the card that `card_for` makes."""
    stated = credits or read_credits(records)
    card_for(gir.model, destination.repo_id, records, report, stated)  # refuse before a repository is made

    def stage(folder: Path, repo_id: str) -> None:
        gir.save_pretrained(folder)
        saved = type(gir.model.config).from_pretrained(folder)  # it says where the codec is from there
        write_text(folder / "README.md", card_for(gir.model, repo_id, records, report, stated, saved))

    return destination.send("model", stage)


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
    return publish_model(source, destination, records=records)


def publish_corpus(source: Path, destination: Destination, credits: Credits) -> str:
    """Upload a corpus as Parquet, with its codec's codebooks and a card."""
    from pyarrow import parquet  # these need the train extra, and the rest of this file does not

    from gir_hf.data import format as layout
    from gir_hf.data.opening import open_corpus

    record: dict[str, object] = dict(open_corpus(str(source)).record)
    record.update(skipped=[], damaged=[])  # those name files on this disk
    if record["codec"] and Path(str(record["codec"])).is_absolute():
        record["codec"] = None

    def stage(folder: Path, repo_id: str) -> None:
        (folder / "data").mkdir(parents=True)
        for shard in sorted(source.glob("data/[!.]*")):
            table = parquet.read_table(shard) if shard.suffix == ".parquet" else layout.read_arrow(shard)
            parquet.write_table(table, folder / "data" / f"{shard.stem}.parquet", row_group_size=ROWS_PER_GROUP)
        shutil.copyfile(source / layout.GEOMETRY, folder / layout.GEOMETRY)
        write_json(folder / layout.RECORD, record)
        write_text(folder / "README.md", cards.corpus_card(record, name=repo_id, suffix="parquet", credits=credits))

    return destination.send("dataset", stage)


def publish_space(source: Path, destination: Destination) -> str:
    """Upload the demo. gir_hf is not on PyPI, so the Space carries the package beside its app."""

    def stage(folder: Path, repo_id: str) -> None:
        litter = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(source, folder, ignore=litter)
        shutil.copytree(cards.PACKAGE, folder / "gir_hf", ignore=litter, dirs_exist_ok=True)

    return destination.send("space", stage)


class TrainingPublisher:
    """Pushes a run's checkpoints as it goes. Access is checked at the start; a later failure costs only that push."""

    def __init__(self, destination: Destination, run: Path, codec: Codec | str | None) -> None:
        self.destination = destination
        self.run = run
        self.codec = codec
        destination.create("model")

    def push(self, checkpoint: Path) -> None:
        """Upload one checkpoint, with a card from the run's record."""
        try:
            gir = Resynthesizer.from_pretrained(checkpoint, codec=self.codec, device="cpu")
            publish_model(gir, self.destination, records=self.run)
        except (GIRError, OSError) as error:
            log.warning("%s Training goes on; `gir publish` can upload %s later.", error, checkpoint)
