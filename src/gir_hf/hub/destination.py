"""A repository on the Hub, and how a folder gets there."""

import re
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from huggingface_hub import HfApi, RepoCard, SpaceHardware, get_token
from huggingface_hub.utils import HFValidationError, validate_repo_id

from gir_hf.core.errors import GIRError, first_line, option

# For each kind of repository, the files of an earlier upload that a new one removes.
REPLACED = {"model": ["codec/*"], "dataset": ["data/train-*", "data/validation-*"], "space": ["gir_hf/*"]}


def _without_secrets(text: str, token: str) -> str:
    return re.sub(r"hf_\w{8,}", "***", text.replace(token.strip(), "***"))


def _check_card(card: str, kind: str) -> None:
    try:
        RepoCard(card).validate(kind)
    except ValueError as error:
        raise GIRError(
            f"The Hub refuses the card, so nothing was made or sent: {' '.join(str(error).split())[:400]} "
            "A licence must be one of the Hub's ids, such as cc-by-4.0, mit or other."
        ) from None


def _list_files(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return "\n".join(f"{path.stat().st_size:>12,}  {path.relative_to(folder).as_posix()}" for path in files)


@dataclass(frozen=True)
class Destination:
    """Where an upload goes."""

    repo_id: str
    private: bool = False  # make a new repository private, and refuse one that is public already
    token: str | bool | None = None  # by default, that of `hf auth login` or HF_TOKEN
    revision: str | None = None  # the branch to commit to
    dry_run: bool = False  # list the files, and send nothing
    show_card: bool = False  # give the card's text, and send nothing
    message: str | None = None  # the commit's
    hardware: str | None = None  # what a Space runs on; None leaves it as it is

    def __post_init__(self) -> None:
        try:
            validate_repo_id(self.repo_id)
        except HFValidationError:
            raise GIRError(f"'{self.repo_id}' is not a Hub id. Write it as owner/name.") from None
        known = [hardware.value for hardware in SpaceHardware]
        if self.hardware is not None and self.hardware not in known:
            raise GIRError(f"{option('hardware')} '{self.hardware}' is unknown. Choose from: {', '.join(known)}.")

    def _explain(self, error: Exception, kind: str, token: str) -> str:
        status = getattr(getattr(error, "response", None), "status_code", None)
        reason = getattr(error, "server_message", None) if status == 402 else None
        reason = first_line(Exception(_without_secrets(str(reason or error), token)))
        if status in (401, 403):
            return (
                f"The Hub refused the write to {self.repo_id} (status {status}). Check that the token is valid, "
                "has write access, and belongs to that owner."
            )
        if status != 402:
            return f"The upload to {self.repo_id} failed ({reason}). Check the network, and try again."
        if kind == "space":
            remedy = f"choose another {option('hardware')}. `gir demo` runs the same app on your own machine"
        else:
            remedy = "free some of its storage"
        return (
            f"The Hub asks for payment for {self.repo_id} (status 402: {reason}). The owner's plan does not cover "
            f"this, so trying again will not help. Change the plan in the Hub's billing settings, or {remedy}."
        )

    @contextmanager
    def _writing(self, kind: str) -> Iterator[HfApi]:
        token = self.token if isinstance(self.token, str) else get_token()
        if not token:
            raise GIRError("Publishing needs a Hub token with write access. Run `hf auth login`, or set HF_TOKEN.")
        try:
            yield HfApi(token=token)
        except GIRError:
            raise
        except Exception as error:  # raised afresh, since the original may quote the token
            raise GIRError(self._explain(error, kind, token)) from None

    def full_id(self, kind: str) -> str:
        """The id with its owner, who is the token's unless it names one."""
        if "/" in self.repo_id or self.dry_run or self.show_card:
            return self.repo_id
        with self._writing(kind) as hub:
            return f"{hub.whoami()['name']}/{self.repo_id}"

    def create(self, kind: str, card: str) -> str:
        """Have the Hub check the card, then make the `model`, `dataset` or `space` repository. Returns its full id."""
        hardware = None if self.hardware is None else SpaceHardware(self.hardware)
        with self._writing(kind) as hub:
            _check_card(card, kind)
            created = hub.create_repo(
                self.repo_id,
                repo_type=kind,
                private=self.private or None,  # None leaves it to the owner's default
                exist_ok=True,
                space_sdk="gradio" if kind == "space" else None,
                space_hardware=hardware,
            )
            # A repository that was there already has ignored both `private` and the hardware.
            if self.private and not hub.repo_info(created.repo_id, repo_type=kind).private:
                raise GIRError(
                    f"{created.repo_id} exists and is public, so nothing was uploaded. Make it private in its "
                    f"settings on the Hub, choose another name, or leave out {option('private')}."
                )
            if hardware is not None:
                hub.request_space_hardware(created.repo_id, hardware)
            if self.revision not in (None, "main"):
                hub.create_branch(created.repo_id, branch=str(self.revision), repo_type=kind, exist_ok=True)
            return str(created.repo_id)

    def send(self, kind: str, stage: Callable[[Path, str], None]) -> str:
        """Have `stage` fill a folder, given the repository's id, and upload that in one commit.

        Returns the commit's address, or what `dry_run` or `show_card` asks for.
        """
        if self.hardware is not None and kind != "space":
            raise GIRError(f"{option('hardware')} is for a Space, and this is a {kind}. Leave it out.")
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "upload")
            stage(folder, self.full_id(kind))
            card = (folder / "README.md").read_text(encoding="utf-8")
            if self.show_card:
                return card.rstrip("\n")
            if self.dry_run:
                return _list_files(folder)
            return self.upload(kind, folder, self.create(kind, card))

    def upload(self, kind: str, folder: Path, repo_id: str) -> str:
        """Commit a folder to a repository that exists, and return the commit's address."""
        with self._writing(kind) as hub:
            commit = hub.upload_folder(
                folder_path=folder,
                repo_id=repo_id,
                repo_type=kind,
                revision=self.revision,
                commit_message=self.message or "Upload with gir_hf",
                delete_patterns=REPLACED[kind],
            )
            return str(commit.commit_url)

    def purge(self, repo_id: str, checksums: Collection[str]) -> None:
        """Delete the large files with these SHA-256 sums from a model's history, where they count as storage."""
        with self._writing("model") as hub:
            files = [file for file in hub.list_lfs_files(repo_id) if file.file_oid in checksums]
            hub.permanently_delete_lfs_files(repo_id, files)
