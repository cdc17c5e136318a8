import re
import shutil

import numpy as np
import pytest
import soundfile

from gir_hf.evaluation.scoring import Hearing
from tools import results


@pytest.fixture
def run(tmp_path, speech, capsys, monkeypatch):
    """Two speakers with two clips of 1.5 s each, and messages to match."""
    for name, value in {"PROMPT_SECONDS": 1, "SHORTEST_MESSAGE": 2, "UNSCORED_SECONDS": 1, "VOICE_SECONDS": 1}.items():
        monkeypatch.setattr(results, name, value)
    monkeypatch.setattr("gir_hf.evaluation.clips.FEWEST_GROUPS", 2)
    (tmp_path / "speech").mkdir()
    for number, name in enumerate(["a-1", "a-2", "b-1", "b-2"]):
        soundfile.write(tmp_path / "speech" / f"{name}.wav", speech[8000 + 24_000 * number :][:24_000], 16_000)

    def call(*only):
        options = ["--speech", str(tmp_path / "speech"), "-o", str(tmp_path / "work"), "--keep", "1"]
        results.main(["pocket", *options, "--judges", "speaker_similarity", "--only", *only])
        return capsys.readouterr().out

    return call


def test_a_second_run_scores_only_what_is_new(run, monkeypatch):
    first = run("from 1: plain", "full*")
    scored = []
    score = Hearing.score
    monkeypatch.setattr(Hearing, "score", lambda *arguments: scored.append(1) or score(*arguments))
    assert run("from 1: plain", "full*") == first
    assert not scored
    assert re.search(r"way to the full decode.*from 1: model, prompt +from 1: plain", run("from 1*"), re.DOTALL)
    assert len(scored) == 8


@pytest.mark.skipif(not shutil.which("c2enc"), reason="Codec2's programs are not installed")
def test_messages_are_sized_and_ours_comes_back_at_its_level(run):
    table = run("message*").split("Most bytes")[1]
    sizes = {name: (int(size), float(level)) for name, size, level in re.findall(r": (.+?)  +(\d+) +(\S+)", table)}
    assert sizes["Codec2 450"][0] == round(3 * 450 / 8)
    assert sizes["plain, 1 codebook"][0] < sizes["model"][0] < sizes["full decode"][0]
    assert abs(sizes["model"][1]) < 2


def test_bursts_lose_four_frames_at_a_time(pocket):
    clip = results.Excerpt("a", "a", pocket.codec, results.torch.zeros(1, 2, 4000).long(), 1.0, None)
    lost = (results._damaged(clip, 4)[0, 0] < 0).numpy().reshape(-1, 4)[1:]
    assert np.array_equal(lost.all(axis=1), lost.any(axis=1))
    assert lost.mean() == pytest.approx(results.LOST_SHARE, abs=0.03)
