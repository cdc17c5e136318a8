"""Locks, atomic writes and schemas."""

import json
from pathlib import Path

import pytest

from gir_hf import GIRError
from gir_hf.core import files
from gir_hf.core.files import atomic, is_vacant, locked, read_json, write_text
from gir_hf.core.schemas import Count, Stored, read_stored


def test_a_second_job_is_refused_and_the_lock_leaves_nothing(tmp_path):
    folder = tmp_path / "new" / "out"
    with locked(folder):
        assert is_vacant(folder)
        for _ in range(2):  # a refused job must not free the lock
            with pytest.raises(GIRError, match="Another job"), locked(folder):
                pass
        with locked(folder, main_process=False):
            pass
    assert list(tmp_path.iterdir()) == []
    with locked(folder):
        write_text(folder / "result.txt", "kept")
    assert [path.name for path in folder.iterdir()] == ["result.txt"]


def test_the_lock_clears_dead_writes_and_spares_live_ones(tmp_path):
    (tmp_path / "sub" / ".partial-step").mkdir(parents=True)
    (tmp_path / ".partial-0a1b2c3d.wav").write_text("dead")
    with atomic(tmp_path / "live.txt") as scratch:
        scratch.write_text("live")
        with locked(tmp_path):
            pass
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["live.txt", "sub"]


def test_a_folder_takes_the_place_of_an_empty_one_as_windows_allows(tmp_path, monkeypatch):
    replace = Path.replace

    def as_on_windows(source, target):
        if target.is_dir():
            raise PermissionError("Access is denied")
        return replace(source, target)

    def write(folder):
        with atomic(folder) as scratch:
            write_text(scratch / "a.txt", "new")

    monkeypatch.setattr(Path, "replace", as_on_windows)
    (tmp_path / "empty").mkdir()
    write(tmp_path / "empty")
    write_text(tmp_path / "full" / "a.txt", "mine")
    with pytest.raises(OSError, match="not empty"):
        write(tmp_path / "full")
    assert [path.read_text() for path in sorted(tmp_path.rglob("*.txt"))] == ["new", "mine"]


def test_writing_a_file_again_clears_its_killed_attempt(tmp_path):
    with atomic(tmp_path / "a.txt") as scratch:
        scratch.write_text("first")
    scratch.mkdir()
    write_text(tmp_path / "a.txt", "second")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["second"]


def test_two_writers_of_one_file_do_not_mix(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "WRITER_PATIENCE", 0)
    with atomic(tmp_path / "a.txt") as scratch:
        scratch.write_text("first")
        with pytest.raises(GIRError, match="Another job"):
            write_text(tmp_path / "a.txt", "second")
    assert (tmp_path / "a.txt").read_text() == "first"


def test_a_letter_of_an_unnamed_code_page_is_refused_and_the_remedy_works(tmp_path):
    path = tmp_path / "a.json"
    text = '{\n"author": "Michał"\n}'
    path.write_text(text, encoding="cp1250")
    with pytest.raises(GIRError, match=r"author.*Micha.*Save it as UTF-8"):
        read_json(path)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding)
        assert read_json(path) == {"author": "Michał"}


class Example(Stored):
    steps: Count
    loss: float


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"format_version": 1, "loss": 1}, "'steps' is missing"),
        ({"format_version": 1, "steps": True, "loss": 1}, "'steps' is True"),
        ({"format_version": 1, "steps": 1, "loss": float("nan")}, "'loss' is nan"),
    ],
)
def test_a_schema_names_the_fault(tmp_path, value, message):
    (tmp_path / "a.json").write_text(json.dumps(value))
    with pytest.raises(GIRError, match=message):
        read_stored(tmp_path / "a.json", Example)


def test_a_schema_keeps_keys_that_it_does_not_know(tmp_path):
    value = {"format_version": 1, "steps": 3, "loss": 1, "note": ["x"]}
    (tmp_path / "a.json").write_text(json.dumps(value))
    assert read_stored(tmp_path / "a.json", Example).model_dump() == value


def test_the_working_folder_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(GIRError, match="Name a new file or folder"), atomic(Path()):
        pass
