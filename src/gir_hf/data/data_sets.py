"""Open a data set, on this disk or on the Hub: which files it has, and in which split each one is.

Every file is either handed to the caller or named as left out, with the reason.
"""

import json
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from fsspec.utils import glob_translate
from huggingface_hub import get_cached_repo_tree, snapshot_download

from gir_hf.audio.folders import Listing, scan_folder, unread
from gir_hf.core.errors import GIRError, first_line, has_flag, option
from gir_hf.core.locations import HubOptions, downloading, find_local
from gir_hf.data.files import TABLES, DataFile, DownloadError, HubAddress, HubFile, unzipped
from gir_hf.data.rows import columns_of

CARD = "README.md"
# What describes a data set, and holds none of its rows.
PAPERS = {CARD, ".gitattributes", "corpus.json", "codebooks.safetensors", "state.json"}
PAPERS |= {"dataset_info.json", "dataset_infos.json", "dataset_dict.json"}
# The words by which `datasets` tells a split, in the name of a folder or a file.
SPLIT_WORDS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "valid", "dev", "val"], "validation"),
    **dict.fromkeys(["test", "testing", "eval", "evaluation"], "test"),
}
SHARD = re.compile(r"data/(\w+(?:\.\w+)*)-\d{5}-of-\d{5}[^/]*")
SPLIT_NAME = re.compile(r"\w[\w.-]*")  # it may name a folder of outputs
ALL_SPLITS = "all"


def split_by_name(name: str) -> str:
    """The split that a file's outermost telling folder names, or else its own name. With none, it is `train`."""
    if shard := SHARD.fullmatch(name):
        return shard[1]
    return next((SPLIT_WORDS[word] for word in re.split(r"[-._ 0-9/]+", name) if word in SPLIT_WORDS), "train")


def _how_to_choose(keyword: str, choices: Iterable[str]) -> str:
    """The remedy for a missing split or subset. Not every command has an option for it."""
    if has_flag(keyword):
        return f"Give {option(keyword)} one of: {', '.join([*choices, *[ALL_SPLITS] * (keyword == 'split')])}."
    return f"It has: {', '.join(choices)}. Name the folder or the file of one, which must be on this disk."


@dataclass
class DataSet:
    """The files that may hold a data set's rows, and an account of the others."""

    name: str
    folder: Path | None  # `None` for one on the Hub
    everything: dict[str, DataFile]  # by name
    hub: HubOptions = field(default_factory=lambda: HubOptions())  # for one on the Hub, with its commit as the revision
    files: list[DataFile] = field(default_factory=list)
    left_out: Listing = field(default_factory=Listing)
    stated_splits: dict[str, list[str]] = field(default_factory=dict)  # by file, where a card or a saved state says so
    other_columns: dict[str, None] = field(default_factory=dict)  # of the tables that lacked the one asked for
    _named: dict[str, DataFile] = field(default_factory=dict)  # what rows have named by a path or an address

    def leave_out(self, files: Iterable[DataFile], reason: str) -> None:
        """Note why these files are not used."""
        for file in files:
            self.left_out.passed_over[reason].append(Path(file.name))

    def report(self) -> None:
        """Log what has been left out since the last report."""
        self.left_out.report(f"In {self.name}: ")
        self.left_out = Listing()

    def find(self, path: str, folder: str) -> DataFile:
        """The file that a row of a table in `folder` names. It must lie on disk or on the Hub, as the table does."""
        for place in (folder, ""):
            if file := self.everything.get(posixpath.normpath(posixpath.join(place, path))):
                return file
        if path not in self._named:
            self._learn(path, folder)
        return self._named[path]

    def _learn(self, path: str, folder: str) -> None:
        is_local = self.folder is not None
        if path.startswith("zip://") and path.count("::") == 1:
            outer_path = path.partition("::")[2]
            outer = self.find(outer_path, folder)
            self._named |= {f"zip://{one.name[len(outer.name) + 1 :]}::{outer_path}": one for one in unzipped(outer)}
        elif is_local and "://" not in path:
            self._named[path] = DataFile(path, Path(path))
        elif not is_local and path.startswith("hf://datasets/") and "::" not in path:
            self._named[path] = HubAddress(path, self.hub)
        if path not in self._named:
            raise GIRError(
                f"{path!r:.100} lies outside the data set, and was not opened. "
                "Put the audio in a folder, and tokenise that."
            )

    def read_json(self, name: str) -> dict[str, Any]:
        """One of its papers, or nothing if it is missing or not what its name says."""
        with suppress(KeyError), self.everything[name].opened() as stream, suppress(ValueError, RecursionError):
            if isinstance(value := json.load(stream), dict):
                return value
        return {}

    def with_column(self, files: Iterable[DataFile], column: str) -> list[DataFile]:
        """Those of the tables that have `column`. A damaged one stays, so that reading it says what is wrong."""
        found: list[DataFile] = []
        for file in files:
            try:
                columns = [column] if file.is_streamed and found else columns_of(file, column)  # a look is a download
            except DownloadError:
                raise
            except GIRError as error:
                if file.format in ("json", "csv", "tsv"):  # such a file is often something else
                    self.leave_out([file], str(error))
                    continue
                columns = [column]
            if column in columns:
                found.append(file)
            else:
                self.other_columns |= dict.fromkeys(columns)
                self.leave_out([file], f"has no column '{column}'")
        return found

    def no_column(self, column: str) -> GIRError:
        """The error for a data set in which no table has `column`."""
        if not self.other_columns:
            return GIRError(f"{self.name} holds no table with a column '{column}'. Check the path.")
        choices = ", ".join(self.other_columns)
        remedy = f"Give {option('column')} one of" if has_flag("column") else "Give that name to one of"
        return GIRError(f"{self.name} has no column '{column}'. {remedy}: {choices}.")

    def tables(self, column: str) -> list[DataFile]:
        """The tables and tar files that have `column`. All other files are left out, and named."""
        candidates = [file for file in self.files if file.format in (*TABLES, "tar")]
        self.leave_out((file for file in self.files if file.format not in (*TABLES, "tar")), "not a table")
        found = self.with_column(candidates, column)
        self.report()
        if not found:
            raise self.no_column(column)
        return found

    def splits(self, files: Iterable[DataFile]) -> dict[str, list[DataFile]]:
        """Sort files into their splits."""
        splits = defaultdict(list)
        for file in files:
            for split in self.stated_splits.get(file.name) or [split_by_name(file.name)]:
                splits[split].append(file)
        return dict(splits)

    def in_split(self, files: list[DataFile], split: str) -> list[DataFile]:
        """Those of the files that are in `split`. The others are left out."""
        if split == ALL_SPLITS:
            return files
        splits = self.splits(files)
        if split not in splits:
            raise GIRError(f"{self.name} has no split '{split}'. {_how_to_choose('split', splits)}")
        chosen = set(splits[split])
        for other, theirs in splits.items():
            reason = f"in the split '{other}'" + f"; see {option('split')}" * has_flag("split")
            self.leave_out((file for file in theirs if file not in chosen), reason)
        return splits[split]


def _on_disk(name: str, root: Path, without: Path | None) -> DataSet:
    if not root.is_dir():
        file = DataFile(root.name, root)
        file.format = file.format or "audio"  # one that is named directly may have any suffix
        return DataSet(name, root.parent, {file.name: file})
    listing = scan_folder(root, None, without=without)
    start = len(str(root / "_")) - 1
    files = (DataFile(str(path)[start:].replace(os.sep, "/"), path) for path in listing.files)
    data_set = DataSet(name, root, {file.name: file for file in files})
    for reason, paths in listing.passed_over.items():
        data_set.left_out.passed_over[reason] = [path.relative_to(root) for path in paths]
    return data_set


def _on_hub(name: str, hub: HubOptions, *, streaming: bool) -> DataSet:
    """It is held to one commit, so that a push to it cannot change a running job."""
    with downloading(name):
        snapshot = snapshot_download(name, repo_type="dataset", allow_patterns=[CARD, ".gitattributes"], **hub)
        hub = {**hub, "revision": Path(snapshot).name}
        tree = get_cached_repo_tree(name, repo_type="dataset", revision=hub["revision"], cache_dir=hub.get("cache_dir"))
    files = (
        HubFile(one.path, one.size, one.blob_id, name, hub, streaming=streaming and one.path != CARD) for one in tree
    )
    return DataSet(name, None, {file.name: file for file in sorted(files, key=lambda file: file.name)}, hub)


def _card_config(data_set: DataSet, subset: str | None) -> dict[str, Any]:
    """The entry of the card's `configs` for `subset`, or for the default one."""
    configs = {}
    with suppress(KeyError), data_set.everything[CARD].opened() as card, suppress(TypeError, yaml.YAMLError):
        if front := re.match(rb"(?:\xef\xbb\xbf)?\s*---\s*\n(.*?)\n---", card.read(), re.DOTALL):
            configs = {str(entry["config_name"]): entry for entry in yaml.safe_load(front[1])["configs"]}
    configs = configs or {"default": {}}
    defaults = [
        name for name, entry in configs.items() if len(configs) == 1 or name == "default" or entry.get("default")
    ]
    chosen = subset or next(iter(defaults), None)
    if chosen not in configs:
        problem = f"has no subset '{subset}'" if subset else "has several subsets"
        raise GIRError(f"{data_set.name} {problem}. {_how_to_choose('subset', configs)}")
    return configs[chosen]


def _card_patterns(config: dict[str, Any]) -> list[tuple[str | None, re.Pattern[str]]]:
    """Each pattern of file names, with its split. That is `None` where the names must tell."""
    entries = config.get("data_files") or [{"split": None, "path": "**"}]
    patterns = []
    for entry in entries if isinstance(entries, list) else [entries]:
        split, paths = (entry["split"], entry["path"]) if isinstance(entry, dict) else ("train", entry)
        if split is not None and not SPLIT_NAME.fullmatch(split):
            raise ValueError(f"{split!r} is no name for a split")
        for path in paths if isinstance(paths, list) else [paths]:
            pattern = posixpath.normpath(posixpath.join(config.get("data_dir") or "", path))
            patterns.append((split, re.compile(glob_translate(pattern))))
    return patterns


def _follow_card(data_set: DataSet, subset: str | None) -> None:
    """Keep the files that its card lists, in the card's splits."""
    config = _card_config(data_set, subset)
    if not config:
        return
    try:
        patterns = _card_patterns(config)
    except (KeyError, TypeError, ValueError) as error:
        raise GIRError(f"The card of {data_set.name} has faulty data_files ({first_line(error)}). Mend it.") from None
    listed = []
    for file in data_set.files:
        splits = dict.fromkeys(split for split, pattern in patterns if pattern.match(file.name))
        if splits or (file.is_metadata and not config.get("data_dir") and "/" not in file.name):
            listed.append(file)
            data_set.stated_splits[file.name] = [split for split in splits if split]
        else:
            data_set.leave_out([file], f"{CARD} does not list it for this subset")
    data_set.files = listed


def _follow_saved_state(data_set: DataSet) -> None:
    """In a folder from `save_to_disk`, state.json tells the shards from what `map` has cached beside them."""
    splits = data_set.read_json("dataset_dict.json").get("splits", [])
    cached = set()
    for file in data_set.files:
        folder, _, name = file.name.rpartition("/")
        if file.format == "arrow" and (shards := data_set.read_json(posixpath.join(folder, "state.json"))):
            if {"filename": name} not in shards.get("_data_files", [{"filename": name}]):
                cached.add(file)
            elif folder in splits and SPLIT_NAME.fullmatch(folder):
                data_set.stated_splits[file.name] = [folder]
    data_set.leave_out(cached, "state.json does not list it")
    data_set.files = [file for file in data_set.files if file not in cached]


def _admit(data_set: DataSet, files: Iterable[DataFile]) -> None:
    for file in files:
        name = file.name.rpartition("/")[2]
        if name in PAPERS:
            continue
        if file.format is None:
            data_set.leave_out([file], unread(name))
        elif file.format != "audio" and name.startswith("."):
            data_set.leave_out([file], "hidden file")
        else:
            data_set.files.append(file)


def _unzip(data_set: DataSet) -> None:
    """Zip files count as folders, unless other data lie beside them: those are often the same, unpacked."""
    zips = [file for file in data_set.files if file.format == "zip"]
    data_set.files = [file for file in data_set.files if file.format != "zip"]
    if any(file.format in ("audio", "tar", "parquet", "arrow") and not file.is_metadata for file in data_set.files):
        return data_set.leave_out(zips, "a zip file beside other data; name it as a source, or unpack it")
    for file in zips:
        try:
            members = unzipped(file)
        except DownloadError:
            raise
        except GIRError as error:
            data_set.leave_out([file], str(error))
            continue
        data_set.leave_out((one for one in members if one.format == "zip"), "a zip file in a zip file")
        _admit(data_set, (one for one in members if one.format != "zip"))
        data_set.everything |= {one.name: one for one in members}
        data_set.stated_splits |= {one.name: data_set.stated_splits.get(file.name, []) for one in members}


def open_data_set(
    name: str, hub: HubOptions, *, subset: str | None = None, streaming: bool = False, without: Path | None = None
) -> DataSet:
    """List a folder, a single file or a Hub id. `without` is a folder in it that holds a job's own results."""
    root = find_local(name, "data sets")
    data_set = _on_hub(name, hub, streaming=streaming) if root is None else _on_disk(name, root, without)
    _admit(data_set, data_set.everything.values())
    _follow_card(data_set, subset)
    _follow_saved_state(data_set)
    _unzip(data_set)
    return data_set
