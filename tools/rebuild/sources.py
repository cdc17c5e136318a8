"""Fetch the audio behind the bundled weights and sort it into train, validation and test.

Only Creative Commons and BSD audio is trained on, so that one licence fits the weights.
The GPL-2 orchestral tracks serve for measuring alone.
"""

import json
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from gir_hf.core.errors import GIRError

RATE = 16_000
MUSIC_CLIP_SECONDS = 8
MUSIC_CLIPS_PER_TRACK = 4
HELD_OUT: dict[str, dict[str, list[str]]] = json.loads(Path(__file__).with_name("held_out.json").read_text())

# Debian package -> (kind, pattern of its audio files, whether we may train on it)
PACKAGES = {
    "asterisk-core-sounds-en-g722": ("speech", "**/*.g722", True),
    "asterisk-core-sounds-es-g722": ("speech", "**/*.g722", True),
    "asterisk-core-sounds-it-g722": ("speech", "**/*.g722", True),
    "festvox-ru": ("speech", "**/wav/*.wav", True),
    "singularity-music": ("music", "**/*.ogg", True),
    "hyperrogue-music": ("music", "**/music/*.ogg", True),
    "wesnoth-1.16-music": ("music", "**/*.ogg", False),
    "0ad-data": ("acoustic", "**/audio/music/*.ogg", True),
    "flare-game": ("acoustic", "**/music/*.ogg", True),
}
TRAINING_FOLDERS = {"speech": "voices", "music": "music", "acoustic": "acoustic"}  # the codec never hears the last


def split_of(source: str, group: str) -> str:
    """The split of one speaker or track."""
    return next((split for split, groups in HELD_OUT.items() if group in groups.get(source, ())), "train")


def unpack(package: str, folder: Path) -> Path:
    """Fetch a Debian package's files into `folder`, unless they are there."""
    if not (folder / package).is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            subprocess.run(["apt-get", "download", package], cwd=scratch, check=True)
            subprocess.run(["dpkg", "-x", next(Path(scratch).glob("*.deb")), f"{scratch}/files"], check=True)
            for path in Path(scratch).rglob("public.zip"):  # 0 A.D. keeps its music in an archive
                with zipfile.ZipFile(path) as archive:
                    archive.extractall(path.parent, [name for name in archive.namelist() if "/music/" in name])
                path.unlink()
            Path(scratch, "files").rename(folder / package)
    return folder / package


def decoded(arguments: list[str], data: bytes | None = None) -> np.ndarray:
    """The mono sound, at `RATE`, of the input that ffmpeg's `arguments` name."""
    command = ["ffmpeg", "-v", "error", *arguments, "-ac", "1", "-ar", str(RATE), "-f", "f32le", "-"]
    return np.frombuffer(subprocess.run(command, input=data, capture_output=True, check=True).stdout, np.float32)


def _read(path: Path) -> np.ndarray:
    audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return np.asarray(soxr.resample(audio.mean(axis=1), rate, RATE))


def _recordings(files: list[Path]) -> Iterator[tuple[str, np.ndarray]]:
    if files[0].suffix != ".g722":
        yield from ((path.stem, _read(path)) for path in files)
        return
    # Most prompts last about a second, less than a training crop, so twenty make one recording.
    files = [path for path in files if path.parent.name != "silence"]
    for start in range(0, len(files), 20):
        joined = b"".join(path.read_bytes() for path in files[start : start + 20])
        yield f"prompts-{start:03d}", decoded(["-f", "g722", "-i", "-"], joined)


def _write(path: Path, audio: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio / max(1.0, float(np.abs(audio).max())), RATE, subtype="PCM_16")


def prepare(librispeech: Path, output: Path, *, packages: Path) -> None:
    """Write 16 kHz mono FLAC under `output`. `librispeech` is searched for the clips of librispeech.txt."""
    wanted = set(Path(__file__).with_name("librispeech.txt").read_text().split())
    clips = {path.stem: path for path in librispeech.rglob("*.flac") if path.stem in wanted}
    if missing := wanted - set(clips):
        raise GIRError(f"{librispeech} lacks {min(missing)}.flac. It must hold train-clean-100 and test-other.")
    for path in clips.values():
        split = split_of("librispeech", path.name.split("-")[0])
        _write(output / split / ("librispeech" if split == "train" else "speech") / path.name, _read(path))
    for package, (kind, pattern, trainable) in PACKAGES.items():
        files = sorted(unpack(package, packages).glob(pattern))
        files = [path for path in files if trainable or split_of(package, path.stem) != "train"]
        for name, audio in _recordings(files):
            split = split_of(package, name)
            if split == "train":
                _write(output / split / TRAINING_FOLDERS[kind] / package / f"{name}.flac", audio)
                continue
            length = MUSIC_CLIP_SECONDS * RATE
            starts = np.linspace(0, len(audio) - length, MUSIC_CLIPS_PER_TRACK + 2)[1:-1].astype(int)
            for index, start in enumerate(starts):
                _write(output / split / kind / f"{name}-{index}.flac", audio[start : start + length])
