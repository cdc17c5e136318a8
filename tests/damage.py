"""python tests/damage.py COUNT [FORMAT ...]: damage each stored format COUNT times, and open it.

Each opening must give a right result or a GIRError, within 10 s of processor time and 500 MB more
memory. Where a format has checksums, only the undamaged result is right. Elsewhere a value may have
changed into another valid one, so right means what the format's own library reads, or what the next
step can use. Prints `format refused opened faults`, and each kind of fault on standard error.
"""

import json
import logging
import math
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
import zlib
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import recordings
import safetensors.numpy
import torch
from fuzz import mutate

from gir_hf import Codec, GIRError, Resynthesizer, load_model
from gir_hf.audio import AudioReader, write_audio
from gir_hf.core.cards import read_credits
from gir_hf.data import tokenizing as job
from gir_hf.data.corpus import Mix
from gir_hf.data.format import Options
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.report import read_report
from gir_hf.evaluation.tables import terminal_report
from gir_hf.hub.cards import card_for
from gir_hf.listening.analysis import analyze, describe
from gir_hf.listening.ratings import read_study
from gir_hf.listening.records import ListeningTest
from gir_hf.tokens.files import read_tokens
from gir_hf.training.checkpoints import Run
from gir_hf.training.optimizer import Optimizer

RELEASED = Path(__file__).with_name("released")
MAX_SECONDS = 10
MAX_GROWTH_KB = 500_000
ODD_VALUES = [None, True, -1, 0, 1, 3, 10**6, 2**31, 2**64, 10**400, 0.5, 1e308, math.nan, math.inf]
ODD_VALUES += ["", "x", "../x", "\0", "\ud800", [], [None], {}, {"x": 1}]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def places(value):
    """Every (container, key) inside a JSON value."""
    keys = list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else []
    for key in keys:
        yield value, key
        yield from places(value[key])


def damage_json(text, rng):
    """Still JSON, with a key gone or an odd value."""
    content = json.loads(text)
    container, key = pick(rng, list(places(content)))
    if rng.random() < 0.25:
        del container[key]
    else:
        container[key] = pick(rng, ODD_VALUES)
    return json.dumps(content).encode()


def damage_tensors(data, rng):
    """Still safetensors, with a tensor gone, added, reshaped, recast or holding an odd number."""
    metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__")
    tensors = {name: array.copy() for name, array in sorted(safetensors.numpy.load(data).items())}
    name = pick(rng, list(tensors))
    kind = rng.integers(6)
    if kind == 0:
        del tensors[name]
    elif kind == 1:
        tensors[name.replace("0", "7") + "x" * ("0" not in name)] = tensors[name]
    elif kind == 2:
        tensors[name] = tensors[name].ravel()[1:]
    elif kind == 3:
        tensors[name] = tensors[name].astype(pick(rng, [np.int8, np.float16, np.float64, bool]))
    elif kind == 4 and metadata and "gir_hf" in metadata:
        metadata["gir_hf"] = damage_json(metadata["gir_hf"], rng).decode()
    else:
        odd = [math.nan, math.inf, 3e38, -1] if tensors[name].dtype.kind == "f" else [-1, 127]
        tensors[name].flat[rng.integers(tensors[name].size)] = np.array(pick(rng, odd))
    return safetensors.numpy.save(tensors, metadata)


def damage(data, suffix, rng):
    """The damaged bytes, or None for a file that is gone."""
    chance = rng.random()
    if chance < 0.02:
        return pick(rng, [None, b"", bytes(len(data))])
    if chance < 0.12:
        start = int(rng.integers(len(data) + 1))
        wiped = min(len(data) - start, pick(rng, [8, 512, 4096]))
        return data[:start] + bytes(wiped) + data[start + wiped :]
    if chance < 0.7 and suffix == ".json":
        return damage_json(data, rng)
    if chance < 0.6 and suffix == ".safetensors":
        return damage_tensors(data, rng)
    head = 1000 if chance > 0.85 else len(data)  # most structure lies at the start
    return mutate(data[:head], rng) + data[head:]


# Each format is a function of a new folder. It gives the files to damage, and a function that opens
# them and asserts that the result is right.


def token_file(suffix, folder):
    path = Path(shutil.copy(RELEASED / "tokens" / f"speech{suffix}", folder))
    whole = read_tokens(path).codes
    libraries = {
        ".npy": np.load,
        ".pt": lambda path: next(v for v in torch.load(path, weights_only=True).values() if torch.is_tensor(v)),
        ".safetensors": lambda path: next(iter(safetensors.numpy.load_file(path).values())),
        ".json": lambda path: next(v for v in json.loads(path.read_bytes()).values() if isinstance(v, list)),
    }

    def check():
        codes = read_tokens(path).codes
        if suffix == ".dac":  # its own reader would run a damaged pickle
            assert codes.shape == whole.shape
        else:
            assert np.array_equal(codes, libraries[suffix](path) if suffix in libraries else whole)

    return [path], check


def tokenize(folder):
    if not (folder / "audio").exists():
        speech = AudioReader(RELEASED / "speech.flac").read()
        for index in range(3):
            write_audio(
                folder / "audio" / f"{index}.wav", [speech[:, 2000 * index :][:, :900]], rate=16_000, channels=1
            )
    job.tokenize([str(folder / "audio")], folder / "corpus", POCKET, Options(codebooks=2), device="cpu", hub={})


def content_of(corpus):
    tables = [corpus.clips(split).table.to_pydict() for split in ("train", "validation")]
    return tables, zlib.crc32(corpus.codebooks.vectors.numpy().tobytes())


def corpus(folder, *, has_checksums):
    if has_checksums:
        tokenize(folder)
    else:
        shutil.copytree(RELEASED / "corpus", folder / "corpus")
    whole = open_corpus(str(folder / "corpus"))
    expected = content_of(whole)
    frames = whole.clips("train").frames.tolist()

    def check():
        opened = open_corpus(str(folder / "corpus"))
        assert content_of(opened) == expected or not has_checksums
        assert opened.clips("train").frames.tolist() == frames
        codes, _ = Mix([opened], [1], frames=4, seed=0).draw("train", 0, range(4))
        assert opened.codebooks.latent(codes).isfinite().all()

    return [path for path in sorted(folder.glob("corpus/**/*.*")) if path.suffix != ".md"], check


def unfinished_corpus(folder):
    with mock.patch.object(job, "remove"):  # keeps the work folder
        tokenize(folder)
    work = folder / "corpus" / ".work"
    expected = content_of(open_corpus(str(work.parent)))
    kept = {path: path.read_bytes() for path in sorted(work.iterdir())}

    def check():
        (work.parent / "corpus.json").unlink(missing_ok=True)
        try:
            with mock.patch("gir_hf.data.format.corpus_card", return_value=""):  # slow, and not at stake
                tokenize(folder)
            assert content_of(open_corpus(str(work.parent))) == expected
        finally:
            work.mkdir(exist_ok=True)
            for path, data in kept.items():
                path.write_bytes(data)

    return list(kept), check


def checkpoint(folder):
    shutil.copytree(RELEASED / "checkpoint", folder, dirs_exist_ok=True)
    codes = torch.arange(8)[None, None]

    def check():
        model = load_model(folder)
        assert model.state_dict().keys() == safetensors.numpy.load_file(folder / "model.safetensors").keys()
        assert Resynthesizer(model, POCKET, device="cpu").decode(codes).isfinite().all()

    return [folder / "config.json", folder / "model.safetensors"], check


def run(folder):
    shutil.copytree(RELEASED / "run", folder, dirs_exist_ok=True)
    last = Run(folder).last_checkpoint()
    model = load_model(last)
    settings = Run(folder).read_record().settings

    def check():
        Run(folder).write_record(Run(folder).read_record())
        optimizer = Optimizer(model, settings, model.device)
        state = Run(folder).resume(last, optimizer)
        assert state.step == 10
        assert state.best_step is None or state.best_step >= 0
        assert all(tensor.isfinite().all() for tensor in optimizer.state().values())

    return [folder / "run.json", last / "state.json", last / "optimizer.safetensors"], check


def report(folder):
    path = Path(shutil.copy(RELEASED / "report" / "report.json", folder))
    model = load_model(RELEASED / "checkpoint")

    def check():
        assert terminal_report(read_report(path))
        assert card_for(model, "x", None, path, read_credits(None))

    return [path], check


def listening_test(folder):
    shutil.copytree(RELEASED / "listening", folder, dirs_exist_ok=True)

    def check():
        ListeningTest(folder).check_sounds()
        analysis = analyze(read_study(folder))
        assert describe(analysis)
        assert all(0 <= condition["score"]["mean"] <= 100 for condition in analysis["conditions"])

    sound = min(folder.glob("audio/*"))
    return [folder / "test.json"] * 3 + [*sorted(folder.glob("answers/*")), folder / "ratings.csv", sound], check


def audio(folder):
    sound = recordings.melody(0.3)
    kinds = {"wav": "pcm_s16le", "flac": "flac", "mp3": "libmp3lame", "ogg": "libopus", "webm": "libopus"}
    for kind, codec in (kinds | {"ipod": "aac", "aiff": "pcm_s16be", "caf": "alac", "asf": "wmav2"}).items():
        (folder / kind).write_bytes(recordings.encode(sound, kind, codec, muxer={"fflags": "+bitexact"}))
    whole = {path: path.read_bytes() for path in sorted(folder.iterdir())}

    def check():
        for path, data in whole.items():
            if not path.exists() or path.read_bytes() != data:
                reader = AudioReader(path)
                assert len(reader.read()) == reader.channels

    return list(whole), check


POCKET = Codec.from_pretrained("pocket")
TOKEN_SUFFIXES = (".gir", ".npy", ".npz", ".pt", ".safetensors", ".json", ".dac")
FORMATS = {
    **{suffix: partial(token_file, suffix) for suffix in TOKEN_SUFFIXES},
    "corpus": partial(corpus, has_checksums=True),
    "first-corpus": partial(corpus, has_checksums=False),
    "unfinished-corpus": unfinished_corpus,
    "checkpoint": checkpoint,
    "run": run,
    "report": report,
    "listening": listening_test,
    "audio": audio,
}


def peak_kb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def outcome(check):
    """'opened', 'refused', or what went wrong and where."""
    before = peak_kb()
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)  # nothing handles it, so it ends the process
    try:
        check()
        result = "opened"
    except GIRError:
        result = "refused"
    except Exception as error:
        ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "site-packages" not in frame.filename]
        result = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}\t{error!s:.150}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    return result if peak_kb() - before < MAX_GROWTH_KB else "too much memory"


def try_format(name, count):
    with tempfile.TemporaryDirectory() as folder:
        paths, check = FORMATS[name](Path(folder))
        whole = {path: path.read_bytes() for path in paths}
        check()
        counts = {"refused": 0, "opened": 0, "faults": 0}
        seen = set()
        for trial in range(count):
            rng = np.random.default_rng([zlib.crc32(name.encode()), trial])
            for path, data in whole.items():
                path.write_bytes(data)
            path = pick(rng, paths)
            damaged = damage(whole[path], path.suffix, rng)
            path.unlink() if damaged is None else path.write_bytes(damaged)
            result = outcome(check)
            counts[result if result in counts else "faults"] += 1
            if result not in counts and result.split("\t")[0] not in seen:
                seen.add(result.split("\t")[0])
                print(f"{name}, trial {trial}, {path.name}: {result!a}", file=sys.stderr, flush=True)
    print(name, *counts.values(), flush=True)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
    logging.disable()
    warnings.simplefilter("ignore")
    with mock.patch("os.fsync"):  # no power is cut here
        for name in sys.argv[2:] or FORMATS:
            try_format(name, int(sys.argv[1]))
