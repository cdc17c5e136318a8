"""Upload a checkpoint, a corpus or the Space."""

import copy
import logging
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from huggingface_hub import HfApi, get_token
from huggingface_hub.utils import HFValidationError, validate_repo_id

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import check_input, decode_text, read_record, write_json, write_text
from gir_hf.hub import cards

if TYPE_CHECKING:
    from gir_hf.inference.resynthesizer import Resynthesizer
    from gir_hf.models.base import ResynthesisModel

log = logging.getLogger(__name__)
REPLACED = {"model": ["codec/*"], "dataset": ["data/train-*", "data/validation-*"], "space": ["gir_hf/*"]}


@dataclass(frozen=True)
class Destination:
    repo_id: str
    private: bool = False
    token: str | bool | None = None
    revision: str | None = None
    dry_run: bool = False
    message: str | None = None

    def __post_init__(self) -> None:
        try:
            validate_repo_id(self.repo_id)
        except HFValidationError:
            raise GIRError(f"'{self.repo_id}' is not a Hub id. Write it as owner/name.") from None

    @contextmanager
    def _writing(self) -> Iterator[HfApi]:
        token = self.token if isinstance(self.token, str) else get_token()
        if not token:
            raise GIRError("Publishing needs a Hub token with write access. Run `hf auth login`, or set HF_TOKEN.")
        try:
            yield HfApi(token=token)
        except Exception as error:  # raised afresh, since the original may quote the token
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status in (401, 403):
                raise GIRError(
                    f"The Hub refused the write to {self.repo_id} (status {status}). Check that the token is valid, "
                    "has write access, and belongs to that owner."
                ) from None
            reason = first_line(Exception(re.sub(r"hf_\w{8,}", "***", str(error).replace(token.strip(), "***"))))
            raise GIRError(
                f"The upload to {self.repo_id} failed ({reason}). Check the network, and try again."
            ) from None

    def create(self, kind: str) -> str:
        with self._writing() as hub:
            sdk = "gradio" if kind == "space" else None
            private = self.private or None  # None leaves it to the owner's default
            repo_id = hub.create_repo(
                self.repo_id, repo_type=kind, private=private, exist_ok=True, space_sdk=sdk
            ).repo_id
            if self.revision not in (None, "main"):
                hub.create_branch(repo_id, branch=str(self.revision), repo_type=kind, exist_ok=True)
            return str(repo_id)

    def send(self, kind: str, stage: Callable[[Path, str], None]) -> str:
        """Have `stage` fill a folder, and upload that in one commit. A dry run returns the list of its files."""
        repo_id = self.repo_id if self.dry_run else self.create(kind)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "upload")
            stage(folder, repo_id)
            if self.dry_run:
                files = sorted(path for path in folder.rglob("*") if path.is_file())
                return "\n".join(f"{path.stat().st_size:>12,}  {path.relative_to(folder).as_posix()}" for path in files)
            with self._writing() as hub:
                options: dict[str, Any] = {"repo_id": repo_id, "repo_type": kind, "revision": self.revision}
                options |= {"commit_message": self.message or "Upload with gir_hf", "delete_patterns": REPLACED[kind]}
                return str(hub.upload_folder(folder_path=folder, **options).commit_url)


def read_credits(folder: Path | None, license: str | None, sources: Path | None) -> dict[str, Any]:
    """A folder's credits.json, overridden by a licence id and by a text file with one source on each line."""
    credits = read_record(folder / "credits.json", 1) if folder and (folder / "credits.json").is_file() else {}
    if license:
        credits["license"] = license
    if sources:
        credits["sources"] = [
            line for line in decode_text(check_input(sources).read_bytes()).splitlines() if line.strip()
        ]
    return credits


def card_for(
    model: "ResynthesisModel",
    name: str,
    records: Path | None,
    report: Path | None,
    credits: dict[str, Any],
    config: Any = None,
) -> str:
    """`records` is the run's folder. A report there is used only if it scored these very weights."""
    run = read_record(records / "run.json", 1) if records and (records / "run.json").is_file() else None
    asked, path = report is not None, report or records
    path = path / "report.json" if path and path.is_dir() else path
    measured = read_record(path, 1) if path and (asked or path.is_file()) else None
    digest = model.digest()
    system = next((s["name"] for s in (measured or {}).get("systems", ()) if s["weights"] == digest), None)
    if asked and system is None:
        raise GIRError(f"{report} did not score these weights, so its figures cannot go in their card. Evaluate again.")
    return cards.model_card(name, config or model.config, run=run, report=measured, system=system, credits=credits)


def publish_model(
    gir: "Resynthesizer",
    destination: Destination,
    *,
    records: Path | None,
    report: Path | None = None,
    credits: dict[str, Any] | None = None,
) -> str:
    def stage(folder: Path, repo_id: str) -> None:
        gir.save_pretrained(folder)
        saved = type(gir.model.config).from_pretrained(folder)
        card = card_for(gir.model, repo_id, records, report, credits or read_credits(records, None, None), saved)
        write_text(folder / "README.md", card)

    if report is not None:
        card_for(gir.model, destination.repo_id, records, report, {})  # refuse before a repository is made
    return destination.send("model", stage)


def push(
    source: "Resynthesizer | ResynthesisModel",
    repo_id: str,
    *,
    private: bool = False,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
) -> str:
    """Upload a model, its codec or a pinned reference to it, and a card. Returns the commit's address."""
    from gir_hf.inference.resynthesizer import Resynthesizer, codec_for

    destination = Destination(repo_id, private, token, revision, message=commit_message)
    model = source.model if isinstance(source, Resynthesizer) else source
    records = Path(model.name_or_path) if model.name_or_path else None
    if not isinstance(source, Resynthesizer):
        codec = codec_for(model, records or Path(), None, {"token": token})
        source = Resynthesizer(copy.deepcopy(model), codec, device="cpu", dtype="float32")
    return publish_model(source, destination, records=records)


def publish_corpus(source: Path, destination: Destination, credits: dict[str, Any]) -> str:
    from pyarrow import parquet

    from gir_hf.data import format as layout
    from gir_hf.data.opening import open_corpus

    record: dict[str, Any] = open_corpus(str(source)).record | {"skipped": []}  # that list names files on this disk
    if record["codec"] and Path(record["codec"]).is_absolute():
        record["codec"] = None

    def stage(folder: Path, repo_id: str) -> None:
        (folder / "data").mkdir(parents=True)
        for shard in sorted(source.glob("data/[!.]*")):
            table = parquet.read_table(shard) if shard.suffix == ".parquet" else layout.read_arrow(shard)
            parquet.write_table(table, folder / "data" / f"{shard.stem}.parquet", row_group_size=256)
        shutil.copyfile(source / layout.GEOMETRY, folder / layout.GEOMETRY)
        write_json(folder / layout.RECORD, record)
        write_text(folder / "README.md", cards.corpus_card(record, name=repo_id, suffix="parquet", credits=credits))

    return destination.send("dataset", stage)


def publish_space(source: Path, destination: Destination) -> str:
    """gir_hf is not on PyPI, so the Space carries the package beside its app."""

    def stage(folder: Path, repo_id: str) -> None:
        litter = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(source, folder, ignore=litter)
        shutil.copytree(cards.PACKAGE, folder / "gir_hf", ignore=litter, dirs_exist_ok=True)

    return destination.send("space", stage)


class TrainingPublisher:
    """Pushes a run's checkpoints as it goes. Access is checked at the start; a later failure costs only that push."""

    def __init__(self, destination: Destination, run: Path, codec: Any) -> None:
        self.destination, self.run, self.codec = destination, run, codec
        destination.create("model")

    def push(self, checkpoint: Path) -> None:
        from gir_hf.inference.resynthesizer import Resynthesizer

        try:
            gir = Resynthesizer.from_pretrained(checkpoint, codec=self.codec, device="cpu")
            publish_model(gir, self.destination, records=self.run)
        except (GIRError, OSError) as error:
            log.warning("%s Training goes on; `gir publish` can upload %s later.", error, checkpoint)
