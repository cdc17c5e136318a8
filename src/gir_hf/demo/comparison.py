"""Send one input through the codec, decode what arrives with and without the model, and say what was done."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gir_hf.audio import AudioReader, loudness
from gir_hf.core.codes import MISSING, check_keep, frame_depths, least_depth
from gir_hf.demo.order import CONTROLS, Order, check_length
from gir_hf.evaluation.verdict import counted
from gir_hf.inference.encoding import Depths, encode_file, fit_tokens
from gir_hf.inference.files.inputs import warn_of_misfit
from gir_hf.inference.files.job import Job
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.tokens.record import Tokens

ORIGINAL = "original"
FULL = "full"  # the decode of all the codebooks that there are
PLAIN = "plain"  # the decode of what arrived
RESTORED = "restored"


class Comparison:
    """The versions of one input. Of its `whole` codes the first are `sent`, and `job` restores what arrives."""

    def __init__(self, order: Order, source: Tokens | AudioReader, gir: Resynthesizer) -> None:
        self.order = order
        self.gir = gir
        self.sounds: dict[str, np.ndarray] = {}  # (channels, samples), at `rate`: the source's, where it is known
        self.may_be_noise = False
        self.whole = self._fit(source) if isinstance(source, Tokens) else self._encode(source)
        self.sounds[FULL], self.rate = self._decode_plainly(self.whole)
        self.deepest = int(frame_depths(self.whole.codes).max())
        self.carries_voice = least_depth(self.whole.codes) < self.deepest  # if so, the file is a message already

        self.sent = self.whole if self.carries_voice else self._message()
        arrived = _lose_frames(self.sent, order.lost)
        if np.array_equal(self.whole.codes, (arrived if ORIGINAL in self.sounds else self.sent).codes):
            del self.sounds[FULL]  # a reference must hold more than was sent
        self.reference = next((name for name in (ORIGINAL, FULL) if name in self.sounds), None)
        self.num_given = least_depth(arrived.codes)
        plan = gir.plan(Request(order.num_codebooks, order.decoding, seed=0, prompt=order.prompt))
        self.uses_prompt = plan.uses_prompt(
            self.num_given
        )  # if not, the page says so, where the library would warn once
        self.job = Job(gir, arrived, plan.request if self.uses_prompt else replace(plan.request, prompt=None))
        self.sounds[PLAIN], _ = self._decode_plainly(arrived)
        self.sounds[RESTORED], _ = _decode(self.job)

    def _fit(self, found: Tokens) -> Tokens:
        order = self.order
        tokens = fit_tokens(found, self.gir.codec, order.source, layout=order.layout, axes=order.axes, item=order.item)
        channels, _, frames = tokens.codes.shape
        check_length(order.source, (frames - 2) / self.gir.codec.frame_rate, channels)  # an encoder pads by up to two
        if found.origin.fingerprint is None:
            self.may_be_noise = warn_of_misfit(self.gir, tokens.codes, order.source)
        return tokens

    def _encode(self, reader: AudioReader) -> Tokens:
        codec = self.gir.codec
        count = max(Depths(codec, self.order.keep, self.order.voice).most, self.gir.num_codebooks)
        self.sounds[ORIGINAL] = reader.read()
        return encode_file(reader, codec, Depths(codec, count), normalize=self.gir.model.config.normalized_audio)

    def _decode_plainly(self, tokens: Tokens) -> tuple[np.ndarray, int]:
        return _decode(Job(self.gir, tokens, Request(num_codebooks=least_depth(tokens.codes))))

    def _message(self) -> Tokens:
        """The codes that `gir encode` would send."""
        keep = check_keep(self.order.keep, self.deepest, self.order.source)
        depths = Depths(self.gir.codec, keep, self.order.voice if keep < self.deepest else 0)
        depths.most = min(depths.most, self.deepest)
        meter = loudness.Meter(self.rate, [self.sounds.get(ORIGINAL, self.sounds[FULL])])
        sent = replace(self.whole, codes=depths.cut(self.whole.codes, meter))
        depths.report()
        return sent

    def is_restored(self, times: np.ndarray) -> np.ndarray:
        """For each time in seconds, whether it lies outside the deeper frames, which both sounds have as they came."""
        depths = frame_depths(self.job.tokens.codes).min(axis=0)
        return np.asarray(depths.take((times * self.gir.codec.frame_rate).astype(int), mode="clip") <= self.num_given)

    def label(self, sound: str) -> str:
        """A sound's name on the page."""
        return counted(self.deepest, "codebook") if sound == FULL else sound.capitalize()

    def kilobits(self, sound: str) -> float:
        """The bitrate of the codes that a decoded sound is made from, in kbit/s."""
        codec = self.gir.codec
        codes_per_frame = frame_depths((self.whole if sound == FULL else self.sent).codes).sum(axis=0).mean()
        return float(codes_per_frame) * math.ceil(math.log2(codec.codebooks.size)) * codec.frame_rate / 1000

    def why_unchanged(self) -> str:
        """Finish the sentence "No change: ...", for a restored sound that is the plain one."""
        kept = counted(self.num_given, "codebook")
        if self.num_given >= self.gir.num_codebooks:
            return f"with {kept} kept, this model has none left to predict"
        if self.order.num_codebooks == self.num_given:
            return f"the settings ask for no more than the {kept} kept"
        return f"from {kept} this model predicts nothing by default"

    def notes(self) -> Iterator[str]:
        """Say in sentences what was kept, lost and predicted."""
        treatment = self.job.treatment
        sent = frame_depths(self.sent.codes)[0]
        kept = counted(self.num_given, "codebook")
        if seconds := (sent > self.num_given).sum() / self.gir.codec.frame_rate:
            yield f"Plain is {kept}, and {sent.max()} in the {seconds:.1f} s that carry the voice, with no model."
            yield "The judges leave those seconds out."
        else:
            yield f"Plain is {kept} decoded with no model."
        if treatment.is_refined:
            yield "Restored adds the model's estimate of all the others."
        elif (num_predicted := treatment.num_codebooks - self.num_given) > 0:
            yield f"Restored adds {num_predicted} more, predicted with “{treatment.decoding}” decoding."
        if self.order.prompt and self.uses_prompt:
            yield f"Its voice follows the prompt {self.order.prompt.name}."
        if num_lost := (frame_depths(self.job.tokens.codes)[0] == 0).sum():
            yield f"{num_lost} of {len(sent)} frames were lost. In Plain, each repeats the one before."
        if self.reference == FULL:
            yield f"The file's {self.deepest} codebooks stand in for the original."
        elif self.reference is None:
            yield "All that the file holds was sent, so there is nothing better to compare with."

    def unused_settings(self) -> Iterator[str]:
        """A sentence for each setting that did not do what it says."""
        for keyword, reason in self._unused():
            yield f"“{CONTROLS[keyword]}” was not used: {reason}."

    def _unused(self) -> Iterator[tuple[str, str]]:
        order, treatment = self.order, self.job.treatment
        kept = counted(self.num_given, "codebook")
        if self.carries_voice:
            as_it_is = f"{order.source.name} carries its voice already, and is restored as it is"
            if order.keep != self.num_given:
                yield "keep", f"{as_it_is}, from {kept}"
            if order.voice:
                yield "voice", as_it_is
        elif order.voice and ORIGINAL not in self.sounds and order.keep == self.deepest:
            yield "voice", f"{order.source.name} holds no more than the {kept} kept"
        elif order.voice and Depths(self.gir.codec, order.keep, order.voice).most == order.keep:
            yield "voice", f"the {kept} kept hold the voice already"
        if order.prompt and not self.uses_prompt:
            yield "prompt", f"it adds nothing to the {kept} kept"
        if order.num_codebooks and order.num_codebooks > treatment.num_codebooks and not treatment.is_refined:
            best = treatment.num_codebooks
            yield "num_codebooks", f"this model sounds best with {best}. For more, choose a “{CONTROLS['decoding']}”"
        if ORIGINAL in self.sounds:
            for keyword in ("layout", "axes", "key", "item"):
                if getattr(order, keyword) is not None:
                    yield keyword, f"it is for token files, and {order.source.name} is audio"


def _decode(job: Job) -> tuple[np.ndarray, int]:
    blocks, rate = job.sound()
    return np.concatenate(list(blocks), axis=1), rate


def _lose_frames(tokens: Tokens, percent: float) -> Tokens:
    """Lose that share of the frames at random, and the same ones each time."""
    codes = tokens.codes.copy()
    num_frames = codes.shape[2]
    codes[:, :, np.random.default_rng(0).permutation(num_frames)[: int(num_frames * percent / 100)]] = MISSING
    return replace(tokens, codes=codes)
