"""A repository on the Hub, and how a folder gets there."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from huggingface_hub import HfApi, RepoCard, SpaceHardware, get_token
from huggingface_hub.utils import HFValidationError, validate_repo_id

from gir_hf.core.errors import GIRError, first_line, option

# For each kind of repository, the files of an earlier upload that a new one removes.
REPLACED = {"model": ["codec/*"], "dataset": ["data/train-*", "data/validation-*"], "space": ["gir_hf/*"]}


@dataclass(frozen=True)
class Destination:
    """Where an upload goes."""

    repo_id: str
    private: bool = False  # make a new repository private, and refuse one that is public already
    token: str | bool | None = None  # by default, that of `hf auth login` or HF_TOKEN
    revision: str | None = None  # the branch to commit to
    commit_message: str | None = None
    kind: str = "model"  # or dataset, or space
    hardware: str | None = None  # what a Space runs on; None leaves it as it is

    def __post_init__(self) -> None:
        try:
            validate_repo_id(self.repo_id)
        except HFValidationError:
            raise GIRError(f"'{self.repo_id}' is not a Hub id. Write it as owner/name.") from None
        if self.hardware is not None and self.kind != "space":
            raise GIRError(f"{option('hardware')} is for a Space, and this is a {self.kind}. Leave it out.")
        known = [hardware.value for hardware in SpaceHardware]
        if self.hardware not in (None, *known):
            raise GIRError(f"{option('hardware')} '{self.hardware}' is unknown. Choose from: {', '.join(known)}.")

    @cached_property
    def full_id(self) -> str:
        """The id with its owner, who is the token's unless it names one."""
        if "/" in self.repo_id:
            return self.repo_id
        with self._writing() as hub:
            return f"{hub.whoami()['name']}/{self.repo_id}"

    def send(self, folder: Path) -> str:
        """Make the repository if need be, commit a folder that holds a card, and return the commit's address."""
        self.create((folder / "README.md").read_text(encoding="utf-8"))
        return self.upload(folder)

    def create(self, card: str) -> None:
        """Have the Hub check the card, then make the repository and its branch."""
        hardware = SpaceHardware(self.hardware) if self.hardware else None
        with self._writing() as hub:
            try:
                RepoCard(card).validate(self.kind)
            except ValueError as error:
                raise GIRError(
                    f"The Hub refuses the card, so nothing was made or sent: {' '.join(str(error).split())[:400]} "
                    "A licence must be one of the Hub's ids, such as cc-by-4.0, mit or other."
                ) from None
            hub.create_repo(
                self.full_id,
                repo_type=self.kind,
                private=self.private or None,  # None leaves it to the owner's default
                exist_ok=True,
                space_sdk="gradio" if self.kind == "space" else None,
                space_hardware=hardware,
            )
            # A repository that was there already has ignored both `private` and the hardware.
            if self.private and not hub.repo_info(self.full_id, repo_type=self.kind).private:
                raise GIRError(
                    f"{self.full_id} exists and is public, so nothing was uploaded. Make it private in its "
                    f"settings on the Hub, choose another name, or leave out {option('private')}."
                )
            if hardware:
                hub.request_space_hardware(self.full_id, hardware)
            if self.revision and self.revision != "main":
                hub.create_branch(self.full_id, branch=self.revision, repo_type=self.kind, exist_ok=True)

    def upload(self, folder: Path) -> str:
        """Commit a folder to the repository, which must exist, and return the commit's address."""
        with self._writing() as hub:
            commit = hub.upload_folder(
                folder_path=folder,
                repo_id=self.full_id,
                repo_type=self.kind,
                revision=self.revision,
                commit_message=self.commit_message or "Upload with gir_hf",
                delete_patterns=REPLACED[self.kind],
            )
            return str(commit.commit_url)

    def purge(self, checksums: Collection[str]) -> None:
        """Delete the large files with these SHA-256 sums from a model's history, where they count as storage."""
        with self._writing() as hub:
            files = [file for file in hub.list_lfs_files(self.full_id) if file.file_oid in checksums]
            hub.permanently_delete_lfs_files(self.full_id, files)

    @contextmanager
    def _writing(self) -> Iterator[HfApi]:
        token = self.token if isinstance(self.token, str) else get_token()
        if not token:
            raise GIRError("Publishing needs a Hub token with write access. Run `hf auth login`, or set HF_TOKEN.")
        try:
            yield HfApi(token=token)
        except GIRError:
            raise
        except Exception as error:  # raised afresh, since the original may quote the token
            raise GIRError(self._explain(error, token)) from None

    def _explain(self, error: Exception, token: str) -> str:
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403):
            return (
                f"The Hub refused the write to {self.repo_id} (status {status}). Check that the token is valid, "
                "has write access, and belongs to that owner."
            )
        if status not in (402, 429):
            return f"The upload to {self.repo_id} failed ({_quote(error, token)}). Check the network, and try again."
        reason = _quote(getattr(error, "server_message", None) or error, token)
        if status == 429:
            return (
                f"The Hub limits how often an account may write, and refuses {self.repo_id} for now "
                f"(status 429: {reason}). Wait, an hour at most, and try again."
            )
        remedy = "free some of its storage"
        if self.kind == "space":
            remedy = f"choose another {option('hardware')}. `gir demo` runs the same app on your own machine"
        return (
            f"The Hub asks for payment for {self.repo_id} (status 402: {reason}). The owner's plan does not cover "
            f"this, so trying again will not help. Change the plan in the Hub's billing settings, or {remedy}."
        )


def _quote(complaint: object, token: str) -> str:
    """Its first line, without this token or any other."""
    text = re.sub(r"hf_\w{8,}", "***", str(complaint).replace(token.strip(), "***"))
    return first_line(Exception(text))
