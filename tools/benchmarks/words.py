"""Do the words survive? Whisper transcribes each decode, and its transcript of the original is the reference."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torchmetrics.functional.text import word_error_rate
from transformers import WhisperForConditionalGeneration, WhisperProcessor
from transformers.models.whisper.english_normalizer import BasicTextNormalizer
from transformers.utils import logging

from gir_hf.audio import resample
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import print_header, print_row

RATE, TOKENS_PER_SECOND = 16_000, 10  # more tokens than anyone says, so that a transcript that loops is cut off


@torch.no_grad()
def run(options: Any) -> None:
    logging.set_verbosity_error()  # else a remark on the length limit for every clip
    gir = Resynthesizer.from_pretrained(options.model, device=options.device)
    processor, normalize = WhisperProcessor.from_pretrained(options.whisper), BasicTextNormalizer()
    whisper = WhisperForConditionalGeneration.from_pretrained(options.whisper).to(gir.codec.device)
    clips = EvaluationSet.from_folder(options.audio, gir.codec, gir.num_codebooks, clips=options.clips, seconds=30)
    transcripts = defaultdict(list)
    for clip in clips.read():
        sounds = {"original": clip.original, "full": gir.codec.decode(clip.codes)[0].cpu()}
        for keep in options.keep:
            sounds[f"plain, from {keep}"] = gir.codec.decode(clip.codes[:, :keep])[0].cpu()
            sounds[f"restored, from {keep}"] = gir.decode(clip.codes[:, :keep])[0]
        audio = [resample(np.asarray(sound)[None], gir.sampling_rate, RATE)[0] for sound in sounds.values()]
        features = processor(audio, sampling_rate=RATE, return_tensors="pt", return_attention_mask=True)
        most = 10 + TOKENS_PER_SECOND * len(audio[0]) // RATE
        tokens = whisper.generate(**features.to(whisper.device), language="en", task="transcribe", max_new_tokens=most)
        for name, text in zip(sounds, processor.batch_decode(tokens, skip_special_tokens=True), strict=True):
            transcripts[name].append(normalize(text).strip())
    reference = transcripts.pop("original")
    print(f"{len(reference)} clips, {sum(len(text.split()) for text in reference)} words, by {options.whisper}\n")
    print_header("Decode", "Word error rate")
    for name, texts in transcripts.items():
        print_row([name, f"{word_error_rate(texts, reference):.1%}"])
