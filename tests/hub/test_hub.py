"""The real clients, in fresh processes, against a loopback stand-in."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tiny
import torch
from fake_hub import TOKEN, card_faults, running_hub
from huggingface_hub import DatasetCard, ModelCard, SpaceCard

from gir_hf import Codec, GIRError, load_model
from gir_hf.core.cards import read_credits
from gir_hf.core.locations import bundled
from gir_hf.data.opening import open_corpus
from gir_hf.hub.cards import card_for

ROOT = Path(__file__).parents[2]
PREAMBLE = """
import datasets, pytest, torch
from gir_hf import *
from gir_hf.cli import main
datasets.config.USE_PARQUET_EXPORT = False  # else it asks a second host
def gir(line, code=0): assert main(line.split()) == code
"""


@pytest.fixture
def hub():
    with running_hub() as server:
        yield server


def python(hub, code, home, **options):
    environment = hub.environment(Path(home).resolve(), **options)
    done = subprocess.run([sys.executable, "-c", PREAMBLE + code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout + done.stderr


@pytest.mark.slow
def test_from_a_corpus_on_the_hub_to_a_model_that_a_stranger_loads(hub, gir, audio_folder):
    tiny.dac().save_pretrained("dac")
    gir("tokenize", audio_folder, "-o", "corpus", "--codec", "./dac", "--codebooks", 3)
    Path("sources.txt").write_text("<script>Ünï</script> [x](y), CC0\n", encoding="utf-16")
    train = (
        "train --size tiny --max-steps 4 --save-steps 2 --crop-frames 16 --validation-batches 1 --calibration-clips 0"
    )
    printed = python(
        hub,
        f"""
gir("publish corpus me/tokens --license cc0-1.0")
gir("{train} --data corpus -o local")
gir("{train} --data me/tokens -o streamed --streaming --codec ./dac --push-to me/pushed --private")
gir("{train} --data me/tokens:2 -o downloaded --codec ./dac")
gir("evaluate downloaded --data me/tokens --embedder none --no-progression --clips 2 --examples 0 -o report")
gir("publish downloaded me/model --report report --sources sources.txt --license mit")
gir("publish local me/never --report pocket", 1)
load_model("local").push_to_hub("me/method")
gir("publish {ROOT / "spaces_demo"} me/space")
""",
        "publisher",
    )
    weights = [Path(run, "model.safetensors").read_bytes() for run in ("local", "streamed", "downloaded")]
    assert weights[0] == weights[1] == weights[2]
    assert sorted(hub.files("dataset", "me/tokens"))[-2:] == [
        "data/train-00000.parquet",
        "data/validation-00000.parquet",
    ]
    assert DatasetCard(hub.files("dataset", "me/tokens")["README.md"].decode()).data.license == "cc0-1.0"
    assert hub.files("model", "me/pushed")["model.safetensors"] == weights[0]
    assert ("model", "me/never") not in hub.repos
    assert "codec/model.safetensors" in hub.files("model", "me/method")
    assert {"app.py", "requirements.txt", "gir_hf/bundled/models/pocket/model.safetensors"} < set(
        hub.files("space", "me/space")
    )
    assert SpaceCard(hub.files("space", "me/space")["README.md"].decode()).data.python_version == "3.12"

    text = hub.files("model", "me/model")["README.md"].decode()
    card, measured = ModelCard(text), json.loads(Path("report/report.json").read_text())["results"]
    listed = {result.metric_type: result.metric_value for result in card.data.eval_results}
    assert [listed["lsd_plain"], listed["lsd_restored"]] == [
        round(measured[i]["scores"]["lsd"]["mean"], 3) for i in (0, -1)
    ]
    assert listed["zimtohrli_restored"] == round(measured[-1]["scores"]["zimtohrli"]["mean"], 3)
    assert "judged against the full decode" in text
    assert "&#60;script&#62;Ünï" in text
    assert "No evaluation was published" in hub.files("model", "me/method")["README.md"].decode()
    published = [data for key in hub.repos if key[0] != "space" for data in hub.files(*key).values()]
    assert not any(secret.encode() in data for secret in (TOKEN, str(Path.cwd())) for data in published)
    assert TOKEN not in printed

    torch.save(load_model("downloaded").generate(tiny.codes(count=1, size=1024)), "expected.pt")
    Path("dac").rename("moved")
    commit = hub.repos["model", "me/pushed"]["main"]
    printed = python(
        hub,
        f"""
expected = torch.load("expected.pt")
assert torch.equal(GIRForCodecResynthesis.from_pretrained("me/model").generate(expected[:, :1]), expected)
with pytest.raises(GIRError, match="hf auth login"):
    load_model("me/pushed")
with pytest.raises(GIRError):
    load_model("me/method", local_files_only=True)
pushed = load_model("me/pushed", token="{TOKEN}", revision="{commit}", cache_dir="elsewhere")
assert pushed.digest() == load_model("streamed").digest()
gir("publish pocket me/x", 1)
import os; os.environ["HF_TOKEN"] = "hf_aWrongTokenThatMustStaySecret"
gir("publish pocket me/x", 1)
{text.split("```python")[1].split("```")[0]}
import gir_hf.pipeline, transformers
restorer = transformers.pipeline("codec-resynthesis", model="me/model")
assert torch.equal(torch.from_numpy(restorer({{"audio_codes": codes[:, :1]}})["audio"]), audio)
import huggingface_hub.constants; huggingface_hub.constants.HF_HUB_OFFLINE = True
assert Resynthesizer.from_pretrained("me/model").num_codebooks == 3
""",
        "stranger",
        token="",
    )
    assert list(Path("elsewhere").rglob("model.safetensors"))
    assert "needs a Hub token" in printed
    assert "refused the write to me/x (status 403)" in printed
    assert "StaySecret" not in printed


@pytest.mark.slow
def test_a_codec_from_the_hub_is_pinned_to_its_commit(hub, gir):
    for seed in (0, 1):
        tiny.dac(seed=seed).save_pretrained(f"dac{seed}")
    tiny.model("gir", Codec.from_pretrained("./dac0").codebooks).save_pretrained("model")
    python(
        hub,
        """
from huggingface_hub import create_repo, upload_folder
create_repo("them/dac")
upload_folder(repo_id="them/dac", folder_path="dac0")
Resynthesizer.from_pretrained("model", codec="them/dac").push_to_hub("me/model")
upload_folder(repo_id="them/dac", folder_path="dac1")
Resynthesizer.from_pretrained("me/model", cache_dir="empty")
with pytest.raises(GIRError, match="Wrong codec"):
    Resynthesizer.from_pretrained("me/model", codec="them/dac")
""",
        "home",
    )
    assert sorted(hub.files("model", "me/model")) == [
        "README.md",
        "config.json",
        "model.safetensors",
        "modeling_gir.py",
    ]
    assert ModelCard(hub.files("model", "me/model")["README.md"].decode()).data.base_model == "them/dac"


@pytest.mark.slow
def test_a_run_uploads_in_the_background_and_if_asked_leaves_only_its_last_weights(hub, gir, corpus):
    train = f"train --data {corpus} -o run --init me/model --push-to model --max-steps 7 --save-steps 1 "
    train += (
        "--batch-size 2 --crop-frames 16 --validation-batches 1 --calibration-clips 0 --push-minutes 0 --push-deletes"
    )
    tiny.model("gir", open_corpus(str(corpus)).codebooks, codec="pocket").save_pretrained("first")
    printed = python(
        hub,
        f"""
import os, signal, threading
from gir_hf.hub.destination import Destination
from gir_hf.hub.publishing import TrainingPublisher
from gir_hf.training.loop import Loop
gir("publish first me/model --license MIT")
gir("publish first me/refused --license CC-BY", 1)

two_more_steps, upload, step, push = threading.Event(), Destination.upload, Loop.step, TrainingPublisher.push_if_due
def slow_upload(*arguments):
    assert two_more_steps.wait(60), "training waited for the upload"
    return upload(*arguments)
def hooked_step(loop):
    if loop.state.step == 3:
        two_more_steps.set()
        os.kill(os.getpid(), signal.SIGTERM)
    return step(loop)
Destination.upload, Loop.step = slow_upload, hooked_step
gir("{train}", 1)
TrainingPublisher.push_if_due = lambda self, *arguments, **names: (push(self, *arguments, **names), self.wait())
gir("{train}")
""",
        "home",
    )
    assert "The Hub refuses the card" in printed
    assert ("model", "me/refused") not in hub.repos
    assert len(hub.repos["model", "me/model"]) - 3 == 5  # the first model, steps 1, 5 and 6, and the end
    assert set(hub.blobs.values()) == {Path(run, "model.safetensors").read_bytes() for run in ("first", "run")}
    card = hub.files("model", "me/model")["README.md"].decode()
    assert ModelCard(card).data.base_model == "me/model"
    assert gir("publish", "run", "me/model", "--show-card").out == card


@pytest.mark.slow
def test_a_run_pushes_seldom_deletes_nothing_and_owes_a_last_upload_that_failed(hub, gir, corpus):
    train = f"train --data {corpus} --size tiny --push-to me/model --max-steps 5 --save-steps 1 "
    train += "--batch-size 2 --crop-frames 16 --validation-batches 1 --calibration-clips 0"
    hub.is_busy = True
    printed = python(hub, f'gir("{train} -o run --seed 1", 1)', "home")
    assert printed.count("status 429: You have exceeded") == 2  # the first checkpoint's warning, and the end's error
    assert "network" not in printed
    hub.is_busy = False
    hub.blobs.clear()
    python(hub, f'gir("{train} -o run")\ngir("{train} -o other")\ngir("{train} -o run")', "home")
    assert len(hub.repos["model", "me/model"]) - 3 == len(hub.blobs) == 3  # run's end; other's first step and end
    assert hub.files("model", "me/model")["model.safetensors"] == Path("other/model.safetensors").read_bytes()


@pytest.mark.slow
def test_an_upload_may_open_its_bar_while_training_writes_a_message(hub):
    python(
        hub,
        """
import threading
from pathlib import Path
from huggingface_hub.utils import tqdm as hub_bar
from tqdm.auto import tqdm
from gir_hf.hub.destination import Destination
from gir_hf.hub.publishing import TrainingPublisher
TrainingPublisher(Destination("me/model"), Path("."), load_model("pocket"), Codec.from_pretrained("pocket"))

bars = [tqdm(total=1)]
upload = threading.Thread(target=lambda: bars.append(hub_bar(total=1)))
bars[0].clear = lambda nolock: (upload.start(), upload.join(0.5))  # called in the middle of writing
tqdm.write("Step 1")
upload.join()
assert len(bars) == 2
""",
        "home",
    )


def test_any_name_of_a_set_makes_a_card_that_the_hub_takes(gir):
    shutil.copytree(bundled("models")["pocket"], "model")
    report = Path("model/report.json")
    report.write_text(report.read_text(encoding="utf-8").replace('"speech"', '"mes données (2)"'), encoding="utf-8")
    card = gir("publish", "./model", "me/x", "--show-card").out
    assert "mes données (2)" in {result.dataset_name for result in ModelCard(card).data.eval_results}
    assert card_faults(card) == []


@pytest.mark.slow
def test_privacy_hardware_and_payment(hub, gir):
    Path("space").mkdir()
    Path("space/app.py").write_text("pass")
    assert "Copy that of spaces_demo" in gir("publish", "space", "me/space", code=1).err
    shutil.copy(ROOT / "spaces_demo" / "README.md", "space")
    printed = python(
        hub,
        """
gir("publish pocket me/open")
gir("publish pocket me/open --private --revision other", 1)
for _ in range(2):
    gir("publish pocket me/closed --private")
from gir_hf.hub import publishing; publishing.PACKAGE /= "templates"  # a small upload
gir("publish space me/space --hardware cpu-basic")
gir("publish space me/space --hardware cpu-upgrade")
gir("publish space me/space --hardware a100-large", 1)
gir("publish space me/unpaid --hardware a100-large", 1)
""",
        "home",
    )
    assert "me/open exists and is public, so nothing was uploaded" in printed
    assert len(hub.repos["model", "me/open"]) - 3 == 1
    assert "README.md" in hub.files("model", "me/closed")
    assert hub.hardware == {"me/space": "cpu-upgrade"}
    assert printed.count("status 402: Add a payment method") == printed.count("another --hardware") == 2
    assert "is for a Space" in gir("publish", "pocket", "me/x", "--hardware", "cpu-basic", code=1).err
    assert "cpu-upgrade" in gir("publish", "space", "me/x", "--hardware", "fast", code=1).err


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("report.json", lambda record: record["results"][0].pop("scores"), "'results.0.scores' is missing"),
        ("report.json", lambda record: record.update(format_version=99), "format version 99"),
        ("run.json", lambda record: record.pop("parameters"), "'parameters' is missing"),
        ("credits.json", lambda record: record.update(sources="one"), "'sources' is 'one'"),
    ],
)
def test_a_damaged_record_is_named_before_the_hub_is_asked(gir, file, damage, message):
    shutil.copytree(bundled("models")["pocket"], "model")
    record = json.loads(Path("model", file).read_text(encoding="utf-8"))
    damage(record)
    Path("model", file).write_text(json.dumps(record))
    complaint = gir("publish", "./model", "me/x", code=1).err
    assert file in complaint
    assert message in complaint


def test_a_dry_run_lists_the_files_without_a_token_or_a_network(gir, dac_model):
    listed = [line.split()[1] for line in gir("publish", dac_model, "me/x", "--dry-run").out.splitlines()]
    assert listed == [
        "README.md",
        "codec/config.json",
        "codec/model.safetensors",
        "config.json",
        "model.safetensors",
        "modeling_gir.py",
    ]
    assert "owner/name" in gir("publish", dac_model, "not an id", "--dry-run", code=1).err


def test_the_pipeline_restores_a_file(pocket, audio_folder):
    import soundfile
    import transformers

    import gir_hf.pipeline  # noqa: F401

    path = audio_folder / "speaker0" / "4.wav"
    output = transformers.pipeline("codec-resynthesis", model=load_model("pocket"), device="cpu")(str(path), keep=2)
    assert output["sampling_rate"] == 16_000
    assert torch.equal(
        torch.from_numpy(output["audio"]), pocket.resynthesize(soundfile.read(path)[0], sampling_rate=16_000, keep=2)
    )


@pytest.mark.parametrize("name", bundled("models"))
def test_the_committed_cards_are_current_and_a_report_fits_only_its_own_weights(name, dac_model):
    folder = bundled("models")[name]
    credits = read_credits(folder)
    text = card_for(load_model(name), name, folder, folder, credits)
    assert (ROOT / "hub_cards" / f"{name}.md").read_text(encoding="utf-8") == text
    assert ModelCard(text).data.license == "cc-by-sa-4.0"
    with pytest.raises(GIRError, match="did not score these weights"):
        card_for(load_model(dac_model), "x", None, folder, credits)
