"""Two promises to users of each release: their programs run, and their files open whole.

The demo's route is held in test_demo_page.py, which has its server.
The files are in released/. Nothing here pins the output of a bundled model, which may be retrained.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from safetensors.torch import load_file
from transformers import AutoModel, PreTrainedConfig, PreTrainedModel, pipeline

import gir_hf
from gir_hf import Codebooks, Codec, GIRConfig, GIRError, GIRForCodecResynthesis, Resynthesizer
from gir_hf.listening.server import make_server

RELEASED = Path(__file__).parent / "released"
HUB_OPTIONS = {"revision": None, "token": None, "cache_dir": None, "local_files_only": True}
TOKEN_SUFFIXES = ["gir", "npy", "npz", "pt", "safetensors", "json"]


@pytest.fixture
def files(gir):
    """A copy of the released files, as the working directory."""
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)


@pytest.fixture(scope="module")
def outputs():
    return arrays_in("outputs.npz")


@pytest.fixture(scope="module")
def restorer():
    return Resynthesizer.from_pretrained(RELEASED / "checkpoint", device="cpu", dtype="fp32", **HUB_OPTIONS)


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def assert_same_sound(ours, released):
    assert ours.shape == released.shape
    assert abs(ours - released).max() < 1e-4 * abs(released).max()


# Programs


def test_the_package_runs_as_a_module():
    printed = subprocess.run([sys.executable, "-m", "gir_hf", "--version"], capture_output=True, text=True, check=True)
    assert printed.stdout == f"gir_hf {gir_hf.__version__}\n"


def test_a_program_that_restores(tmp_path):
    waveform, rate = soundfile.read(RELEASED / "speech.flac")
    gir = Resynthesizer.from_pretrained("pocket", codec=None, device="cpu", dtype="auto", **HUB_OPTIONS)
    assert (gir.sampling_rate, gir.num_codebooks) == (16_000, 9)
    codes = gir.encode(waveform, sampling_rate=rate)
    assert codes.shape == (1, 9, 50)
    assert torch.equal(gir.encode(waveform, sampling_rate=rate, keep=2), codes[:, :2])
    first = codes[:, :1]
    assert gir.decode(first).shape == (1, 9600)
    assert_same_sound(gir.decode(first, num_codebooks=1), gir.codec.decode(first))

    sampling = {"num_codebooks": 3, "decoding": "sample", "seed": 1}
    sampled = gir.resynthesize(waveform, sampling_rate=rate, keep=1, **sampling)
    decoded = gir.decode(first, **sampling)
    assert_same_sound(sampled * decoded.norm() / sampled.norm(), decoded)  # it has the source's loudness
    mask = torch.arange(50) < torch.tensor([[50], [20]])
    padded = gir.decode(first.repeat(2, 1, 1), attention_mask=mask, decoding="soft", num_codebooks=2)
    assert_same_sound(padded[1:, : 20 * 192], gir.decode(first[..., :20], decoding="soft", num_codebooks=2))

    stream = gir.stream(look_ahead=0.32, num_codebooks=2, decoding="soft", layout=None, seed=None)
    pieces = [stream.push(frames) for frames in first.split(5, dim=2)]
    assert torch.cat([*pieces, stream.flush()], dim=1).shape == (1, 9600)

    gir.save_pretrained(tmp_path / "copy")
    assert_same_sound(Resynthesizer.from_pretrained(tmp_path / "copy", device="cpu").decode(first), gir.decode(first))
    with pytest.raises(GIRError):
        gir.decode(first + 5000)
    inspect.signature(gir.push_to_hub).bind("you/a-copy", private=True, token=None, revision=None, commit_message="x")


def test_a_program_that_names_a_generators_layout(dac_model, outputs):
    gir = Resynthesizer.from_pretrained(dac_model, device="cpu")
    codes = outputs["codes"][:, :2, :20]
    assert_same_sound(gir.decode(codes.mT, layout="dia", num_codebooks=2), gir.codec.decode(codes))


def test_a_program_that_uses_the_model_alone(outputs):
    codes = outputs["codes"]
    model = GIRForCodecResynthesis.from_pretrained(RELEASED / "checkpoint", **HUB_OPTIONS)
    assert torch.equal(model.generate(codes[:, :1], decoding="nearest"), outputs["generated"])
    masked = model.generate(codes[:, :1], attention_mask=torch.ones(1, 50), num_codebooks=2, decoding="nearest")
    assert torch.equal(masked, outputs["generated"][:, :2])
    assert model(audio_codes=codes[..., :32]).loss.isfinite()
    assert isinstance(model.config, GIRConfig)
    assert isinstance(AutoModel.from_pretrained(RELEASED / "checkpoint"), GIRForCodecResynthesis)
    assert isinstance(gir_hf.load_model("pocket", **HUB_OPTIONS), GIRForCodecResynthesis)
    assert GIRConfig().hidden_size == 1536


def test_a_program_that_uses_the_pipeline():
    importlib.import_module("gir_hf.pipeline")
    restore = pipeline("codec-resynthesis", model=gir_hf.load_model(RELEASED / "checkpoint"))
    output = restore(str(RELEASED / "speech.flac"), keep=1)
    assert (output["audio"].shape[-1], output["sampling_rate"]) == (9600, 16_000)


def test_a_program_that_measures():
    import evaluate

    from gir_hf import metrics

    reference = np.random.default_rng(0).standard_normal(16_000)
    assert metrics.lsd(0.5 * reference, reference, band=1.0) == pytest.approx(6.02, abs=0.01)
    assert metrics.si_sdr(reference + 0.1 * reference[::-1], reference) == pytest.approx(20, abs=0.5)
    assert metrics.stoi(reference, reference, sampling_rate=16_000) == pytest.approx(1)
    speech = soundfile.read(RELEASED / "speech.flac")[0]
    assert metrics.pesq(speech, speech, sampling_rate=16_000) > 4.5
    vectors = reference.reshape(-1, 4)
    assert metrics.fad(vectors + 1, vectors) == pytest.approx(4, abs=1e-3)
    module = evaluate.load(metrics.module_path("lsd"))
    assert module.compute(predictions=[0.5 * reference], references=[reference])["lsd"] == pytest.approx(6.02, abs=0.01)
    assert all(Path(metrics.module_path(name)).is_file() for name in ("si_sdr", "fad"))


class FramesConfig(PreTrainedConfig):
    model_type = "released_frames"


class FramesNetwork(PreTrainedModel):
    config_class = FramesConfig

    def __init__(self, config):
        super().__init__(config)
        self.vectors = torch.nn.Parameter(torch.randn(2, 16, 4, generator=torch.Generator().manual_seed(0)))
        self.post_init()


class FramesCodec(Codec):
    """Written as the release's "Adding a codec" says. A frame's latent is its four samples."""

    network_class = FramesNetwork

    def __init__(self, network):
        identity = torch.eye(4).repeat(2, 1, 1)
        codebooks = Codebooks(network.vectors, in_weight=identity, out_weight=identity, distance="euclidean")
        super().__init__(network, codebooks, sampling_rate=8000, hop=4, context=(0, 0))

    def encode_frames(self, waveform, count):
        return self.codebooks.quantize(waveform.unflatten(1, (-1, 4)).mT, stop=count)

    def decode_latent(self, latent):
        return latent.mT.flatten(1)

    def encoder(self, count, *, step=None):
        return super().encoder(count, step=step)

    def decoder(self, *, step=None):
        return super().decoder(step=step)


def test_a_codec_written_as_the_docs_said(tmp_path, monkeypatch):
    from gir_hf.codecs.loading import ADAPTERS

    monkeypatch.setitem(ADAPTERS, FramesConfig.model_type, f"{__name__}:FramesCodec")
    network = FramesNetwork(FramesConfig())
    Codec.wrap(network).save_pretrained(tmp_path)
    codec = Codec.from_pretrained(tmp_path, **HUB_OPTIONS)
    assert type(codec) is FramesCodec
    waveform = network.vectors[0, [3, 1, 4]].detach().reshape(1, 12)
    codes = codec.encode(waveform, num_codebooks=1)
    assert codes.tolist() == [[[3, 1, 4]]]
    assert_same_sound(codec.decode(codes), waveform)

    size = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1, "intermediate_size": 16}
    model = GIRForCodecResynthesis.for_codebooks(codec.codebooks, **size)
    gir = Resynthesizer(model, codec, device="cpu", dtype="fp32")
    assert_same_sound(gir.decode(codes, decoding="nearest"), codec.decode(model.generate(codes)))


# Files


@pytest.mark.parametrize(
    ("name", "num_given", "decoding"), [("soft", 1, "soft"), ("soft_from_two", 2, "soft"), ("nearest", 1, "nearest")]
)
def test_a_checkpoint_gives_the_same_audio(restorer, outputs, name, num_given, decoding):
    given = outputs["codes"][:, :num_given]
    assert_same_sound(restorer.decode(given, decoding=decoding, num_codebooks=3), outputs[name])


def test_a_checkpoint_keeps_its_defaults_and_audio_its_codes(restorer, outputs):
    waveform, rate = soundfile.read(RELEASED / "speech.flac")
    assert torch.equal(restorer.encode(waveform, sampling_rate=rate), outputs["codes"])
    first = outputs["codes"][:, :1]
    assert_same_sound(restorer.decode(first), restorer.codec.decode(first))  # it chose to predict nothing


def test_checkpoints_of_both_versions_keep_their_default_sound_with_and_without_a_prompt(restorer, outputs):
    released = arrays_in("version2/outputs.npz")
    codes = outputs["codes"][..., :24]
    assert_same_sound(restorer.decode(codes, keep=1, prompt=released["prompt"]), released["first_prompted"])
    second = Resynthesizer.from_pretrained(RELEASED / "version2/checkpoint", device="cpu", dtype="fp32")
    for name, prompt in (("alone", None), ("prompted", released["prompt"])):
        for keep in (1, 2):
            assert_same_sound(second.decode(codes, keep=keep, prompt=prompt), released[f"from_{keep}_{name}"])
        assert_same_sound(second.decode(codes, keep=1, prompt=prompt, num_codebooks=2), released[f"one_step_{name}"])


def arrays_in(name):
    with np.load(RELEASED / name) as arrays:
        return {key: torch.from_numpy(array) for key, array in arrays.items()}


@pytest.fixture(scope="module")
def third():
    return Resynthesizer.from_pretrained(RELEASED / "version3/checkpoint", device="cpu", dtype="fp32")


@pytest.mark.parametrize("voice", ["alone", "prompted"])
def test_a_checkpoint_of_version_three_keeps_its_sound_also_with_lost_frames(third, voice):
    released = arrays_in("version3/outputs.npz")
    codes, is_kept, prompt = released["codes"], released["is_kept"], released["prompt"] if voice == "prompted" else None
    cases = {f"from_{keep}": {"keep": keep} for keep in (1, 2)}
    cases |= {f"lossy_{keep}": {"keep": keep * is_kept} for keep in (1, 3, 9)}
    cases["lossy_nearest"] = {"keep": 1 * is_kept, "decoding": "nearest"}
    cases["deep_first"] = {"keep": torch.where(torch.arange(24) < 8, 9, 1) * is_kept}
    for case, options in cases.items():
        assert_same_sound(third.decode(codes, prompt=prompt, **options), released[f"{case}_{voice}"])
    stream = third.stream(look_ahead=0.15, prompt=prompt)
    streamed = torch.cat([stream.push(codes, keep=1 * is_kept), stream.flush()], dim=1)
    assert_same_sound(streamed, released[f"stream_{voice}"])


def test_a_checkpoint_of_version_three_gives_the_same_tokens_and_a_voice_for_its_exports(gir, files):
    model = ["version3/checkpoint"]
    gir("restore", "tokens/speech.gir", "-o", "out.npy", "--keep", 1, "--dtype", "fp32", "--model", *model)
    assert np.array_equal(np.load("out.npy"), np.load("version3/tokens.npy"))
    np.save("prompt.npy", np.load("version3/outputs.npz")["prompt"])
    gir("export", *model, "--prompt", "prompt.npy", "-o", "voice.npz")
    ours, released = arrays_in(Path("voice.npz").resolve()), arrays_in("version3/exported-voice.npz")
    assert list(ours) == list(released)
    for name, array in ours.items():
        assert_same_sound(array, released[name])


@pytest.mark.parametrize("name", ["whole", "live"])
def test_a_message_of_version_two_opens_whole(third, name):
    message, released = (RELEASED / f"version3/{name}.gir").read_bytes(), arrays_in("version3/messages.npz")
    assert np.array_equal(gir_hf.read_message(message).codes, released[f"{name}_codes"])
    assert_same_sound(gir_hf.decode_message(third, message)[0], released[f"{name}_sound"])


@pytest.mark.parametrize("suffix", TOKEN_SUFFIXES)
def test_a_token_file_opens_with_its_codec_and_its_source(gir, files, restorer, outputs, suffix):
    gir("restore", f"tokens/speech.{suffix}", "-o", "out.wav", "--codebooks", 3)  # the model follows from the file
    sound, rate = soundfile.read("out.wav", dtype="float32")
    assert (len(sound), rate) == (9600, 16_000)
    assert abs(sound - restorer.codec.decode(outputs["codes"])[0].numpy()).max() < 1e-4


def test_a_dac_file_opens_at_its_loudness(gir, files):
    gir("restore", "tokens/speech.dac", "-o", "out.flac", "--model", "./checkpoint", "--codebooks", 3)
    assert abs(soundfile.read("out.flac")[0] - soundfile.read("from-dac.flac")[0]).max() < 2e-4


def test_a_corpus_opens_whole(gir, files, outputs, tmp_path):
    import datasets

    splits = datasets.load_dataset("corpus", cache_dir=str(tmp_path / "cache"))
    rows = [row["codes"] for split in splits.values() for row in split]
    assert len(rows) == 8
    assert outputs["codes"][0].T.flatten().tolist() in rows
    assert ".parquet" in gir("publish", "corpus", "me/corpus", "--dry-run").out


def test_an_unfinished_run_resumes_to_the_model_that_the_release_reached(gir, files):
    stopped = load_file("run/checkpoints/step-00000010/model.safetensors")
    stopped = {name: weight.clone() for name, weight in stopped.items()}
    assert "from step 10" in gir(*Path("run.command").read_text().split()).err
    ours = load_file("run/model.safetensors")
    released = load_file("checkpoint/model.safetensors")
    names = [name for name in stopped if name in ours]  # a weight may be renamed, but not most of them
    assert len(names) > len(stopped) / 2

    def distance(first, second):
        return torch.cat([(first[name] - second[name]).flatten() for name in names]).norm()

    assert distance(ours, released) < 0.05 * distance(stopped, released)


@pytest.mark.parametrize("version", ["version2", "version3"])
def test_an_unfinished_run_of_the_voice_phase_goes_on_from_its_weights(gir, files, version):
    shutil.move(f"{version}/voice-run", "voice-run")
    stopped = load_file("voice-run/checkpoints/step-00000010/model.safetensors")
    stopped = {name: weight.clone() for name, weight in stopped.items()}
    assert "from step 10" in gir(*Path(version, "run.command").read_text().split()).err
    ours = load_file("voice-run/model.safetensors")
    released = load_file(f"{version}/checkpoint/model.safetensors")
    assert ours.keys() == released.keys()

    def moved(weights):
        return torch.cat([(weights[name] - stopped[name]).flatten() for name in stopped])

    # The phase's loss is not that of every release, so the way is alike but not the same.
    assert torch.cosine_similarity(moved(ours), moved(released), dim=0) > 0.7


@pytest.mark.parametrize("version", ["version2", "version3"])
def test_a_later_report_opens_whole(version):
    from gir_hf.evaluation.report import read_report

    path = RELEASED / version / "report/report.json"
    for ours, stored in zip(read_report(path).results, read_json(path)["results"], strict=True):
        assert (ours.system, ours.scores["lsd"].mean) == (stored["system"], stored["scores"]["lsd"]["mean"])


def test_a_report_still_fills_its_model_card(gir, files):
    assert "8.25 ± 0.06" in gir("publish", "./checkpoint", "me/model", "--report", "report", "--show-card").out


@pytest.mark.parametrize("ratings", ["listening", "listening/ratings.csv"])
def test_ratings_give_the_same_analysis(gir, files, ratings):
    gir("listen", "analyze", ratings, "-o", "analysis")
    ours = read_json("analysis/scores.json")
    released = read_json("scores.json")
    assert {key: ours[key] for key in released} == released


@contextlib.contextmanager
def rating_server(folder):
    with make_server(Path(folder), "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def call(path, body=None):
            address = f"http://127.0.0.1:{server.server_port}{path}"
            data = None if body is None else json.dumps(body).encode()
            request = urllib.request.Request(address, data, {"Content-Type": "application/json"})
            with urllib.request.urlopen(request) as reply:
                is_json = reply.headers.get_content_type() == "application/json"
                return json.load(reply) if is_json else reply.read()

        try:
            yield call
        finally:
            server.shutdown()


def test_a_listener_goes_on_through_the_same_routes(gir, files):
    released = read_json("unfinished-listener.json")
    listener = f"/listeners/{released['view']['listener']}"
    with rating_server("listening") as call:
        assert b"Listening test" in call("/")
        view = call(listener)
        assert view["name"] == "synthetic 3"
        for ours, theirs in zip(view["trials"], released["view"]["trials"], strict=True):
            assert {key: ours[key] for key in theirs} == theirs
        for slot, file in enumerate(released["files"]):
            assert call(f"{listener}/0/{slot}.wav") == Path("listening/audio", file).read_bytes()
        revision = {"revision": "a", "replaces": [""]}
        for trial in (0, 1):
            call(
                f"{listener}/{trial}",
                {"scores": [91, 92, 93], "comment": "", "done": True, "milliseconds": 5} | revision,
            )
        newcomer = call("/listeners", {"name": "synthetic 4", "key": "k"})
        assert call(f"/listeners/{newcomer['listener']}")["name"] == "synthetic 4"
    assert "3 listeners" in gir("listen", "analyze", "listening/ratings.csv").out
