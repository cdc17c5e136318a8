import os

# Before any Hugging Face import: no test may reach the Hub unless it is asked to.
if not os.environ.get("GIR_TEST_DOWNLOADS"):
    os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.update(HF_UPDATE_DOWNLOAD_COUNTS="0", HF_HUB_DISABLE_TELEMETRY="1", GRADIO_ANALYTICS_ENABLED="False")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from gir_hf.cli import main
from gir_hf.core.locations import BUNDLED


@pytest.fixture(scope="session")
def speech():
    return soundfile.read(BUNDLED / "samples" / "speech.flac", dtype="float32")[0]


@pytest.fixture(scope="session")
def pocket():
    from gir_hf import Resynthesizer

    return Resynthesizer.from_pretrained("pocket", device="cpu")


@pytest.fixture(scope="session")
def mimi():
    from gir_hf import GIRError, Resynthesizer

    try:
        return Resynthesizer.from_pretrained("mimi", device="cpu")
    except GIRError as error:
        if "could not be loaded" not in str(error):
            raise
        pytest.skip("kyutai/mimi is not in the cache; with GIR_TEST_DOWNLOADS=1 it is downloaded")


@pytest.fixture
def gir(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, inside tmp_path. A traceback would fail the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert status == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def audio_folder(tmp_path_factory, speech):
    """Twenty short clips from four pretend speakers."""
    folder = tmp_path_factory.mktemp("audio")
    for index, start in enumerate(np.linspace(2000, len(speech) - 20_000, 20, dtype=int)):
        (folder / f"speaker{index % 4}").mkdir(exist_ok=True)
        soundfile.write(folder / f"speaker{index % 4}" / f"{index}.wav", speech[start : start + 16_000], 16_000)
    return folder


@pytest.fixture(scope="session")
def corpus(tmp_path_factory, audio_folder):
    folder = tmp_path_factory.mktemp("corpora") / "corpus"
    assert main(["tokenize", str(audio_folder), "-o", str(folder), "--codebooks", "3"]) == 0
    return folder


@pytest.fixture(scope="session")
def dac_model(tmp_path_factory):
    """A folder with an untrained model for a narrow random DAC, which lies in its codec/."""
    import tiny

    from gir_hf import Codec, Resynthesizer

    codec, folder = Codec.wrap(tiny.dac()), tmp_path_factory.mktemp("models") / "dac"
    Resynthesizer(tiny.lively("gir-plus", codec.codebooks), codec).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def small_whisper(tmp_path_factory):
    import torch
    from transformers import WhisperConfig, WhisperModel

    torch.manual_seed(0)
    depth = {f"{side}_{name}": 1 for side in ("encoder", "decoder") for name in ("layers", "attention_heads")}
    folder = tmp_path_factory.mktemp("models") / "whisper"
    WhisperModel(
        WhisperConfig(d_model=16, encoder_ffn_dim=16, decoder_ffn_dim=16, init_std=0.2, **depth)
    ).save_pretrained(folder)
    return folder
