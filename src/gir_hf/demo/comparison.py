"""One input as the original, the full decode, the plain decode and the restoration."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import AudioReader, loudness, resample, write_audio
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic
from gir_hf.core.locations import BUNDLED
from gir_hf.core.tables import Table, as_text
from gir_hf.evaluation.pictures import png, spectrograms
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import Job, Request
from gir_hf.inference.files.sound import sound_of
from gir_hf.inference.resynthesizer import Plan
from gir_hf.metrics import lsd, si_sdr
from gir_hf.tokens.files import SUFFIXES
from gir_hf.tokens.record import Tokens

SAMPLES = BUNDLED / "samples"
ORIGINAL, FULL, PLAIN, RESTORED = "Original", "Full decode", "Plain decode", "Restored"


@dataclass
class Comparison:
    job: Job  # the given codebooks, and how they are restored
    sounds: dict[str, np.ndarray]  # (channels, samples) at the codec's rate
    band: float

    @property
    def rate(self) -> int:
        return self.job.gir.sampling_rate

    def table(self) -> Table:
        """Distances are to the full decode, so a token file without every codebook has none."""
        gir, rows = self.job.gir, []
        per_codebook = (
            len(self.job.tokens.codes) * gir.codec.frame_rate * math.ceil(math.log2(gir.codec.codebooks.size))
        )
        for name, sound in self.sounds.items():
            if name != ORIGINAL:
                sent, scores = gir.num_codebooks if name == FULL else self.job.plan.given, ["", ""]
                if name != FULL and FULL in self.sounds:
                    pair = sound.mean(0), self.sounds[FULL].mean(0)
                    scores = [
                        f"{x:.2f}" if math.isfinite(x) else "undefined"
                        for x in (lsd(*pair, band=self.band), si_sdr(*pair))
                    ]
                rows.append([name, f"{sent * per_codebook / 1000:.2f}", *scores])
        return Table("Distances to the full decode", ["", "kbit/s", "LSD (dB) ↓", "SI-SDR (dB) ↑"], rows)

    def picture(self, names: list[str], columns: int) -> bytes:
        shown = {name: self.sounds[name].mean(0) for name in names if name in self.sounds}
        return png(spectrograms(shown, self.rate, columns=columns, width=4.0))


def _check_length(seconds: float, channels: int, limit: float) -> None:
    if seconds * max(1, channels / 2) > limit:
        raise GIRError(
            f"This lasts {seconds:.0f} s in {channels} channel{'s' * (channels > 1)}, and the demo takes {limit:.0f} s "
            "of mono or stereo. Cut it, or use `gir restore`, which takes any length."
        )


def compare(source: Path, models: Models, request: Request, *, max_seconds: float = math.inf) -> Comparison:
    sounds, band = {}, 1.0
    if source.suffix.lower() in SUFFIXES:
        whole = Job.load(source, ".wav", replace(request, keep=None, codebooks=None), models, source.name)
        _check_length(whole.tokens.codes.shape[2] / whole.gir.codec.frame_rate, len(whole.tokens.codes), max_seconds)
    else:
        reader = AudioReader(source, source.name)
        _check_length(reader.length() / reader.rate, reader.channels, max_seconds)
        whole = Job.load(source, ".wav", Request(keep=models.get().num_codebooks), models, source.name)
        sounds[ORIGINAL] = resample(reader.read(), reader.rate, whole.gir.sampling_rate)
    gir, held, keep = whole.gir, whole.plan.given, request.keep or 1
    if keep > held:
        raise GIRError(f"{keep} codebooks cannot be kept: there {'is only 1' if held == 1 else f'are only {held}'}.")
    if whole.tokens.origin.sampling_rate:
        band = min(1.0, whole.tokens.origin.sampling_rate / gir.sampling_rate)

    def render(tokens: Tokens, plan: Plan) -> np.ndarray:
        blocks, rate = sound_of(gir, tokens, plan)
        return resample(np.concatenate(list(blocks), axis=1), rate, gir.sampling_rate)

    given = replace(whole.tokens, codes=whole.tokens.codes[:, :keep])
    job = Job.of(gir, given, ".wav", request)
    with torch.no_grad():
        if held == gir.num_codebooks:
            sounds[FULL] = render(whole.tokens, whole.plan)
        sounds[PLAIN] = render(given, replace(job.plan, count=keep))
        sounds[RESTORED] = render(given, job.plan)
    return Comparison(job, sounds, band)


def write_demo(output: Path) -> str:
    """Restore the shipped speech sample from one codebook, write what there is to hear and see, and describe it."""
    found = compare(SAMPLES / "speech.flac", Models(None), Request())
    sounds = loudness.match(found.sounds, found.rate)
    for name in (FULL, PLAIN, RESTORED):
        write_audio(output / f"{name.split()[0].lower()}.wav", [sounds[name]], rate=found.rate, channels=1)
    with atomic(output / "spectrograms.png") as scratch:
        scratch.write_bytes(found.picture([FULL, PLAIN, RESTORED], columns=3))
    files = ", ".join(sorted(path.name for path in output.iterdir()))
    return f"{as_text(found.table())}\n\nThe sample was {found.job.note}.\nIn {output}: {files}"
