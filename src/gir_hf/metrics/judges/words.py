"""Word error rate by Whisper, against its own transcript of the reference. So no text is needed."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from transformers import WhisperForConditionalGeneration, WhisperProcessor
from transformers.models.whisper.english_normalizer import BasicTextNormalizer

from gir_hf.core.locations import HubOptions, downloading
from gir_hf.core.quiet import no_transformers_bars
from gir_hf.metrics.base import Scorer, Sound

WHISPER = "openai/whisper-tiny"
RATE = 16_000
LONGEST = 30 * RATE  # Whisper's window; a longer clip is cut into equal parts
TOKENS_PER_SECOND = 10  # more than anyone says, so that only a transcript that loops is cut off
SPARE_TOKENS = 10


@dataclass
class Transcript:
    """What Whisper heard in one part of the reference."""

    task: list[int]  # the tokens that name the language and ask for a transcript
    tokens: list[int]


def word_errors(heard: list[str], said: list[str]) -> int:
    """The fewest words to insert, delete or replace to turn one list into the other."""
    previous = list(range(len(said) + 1))
    for row, word in enumerate(heard, 1):
        current = [row]
        for column, wanted in enumerate(said):
            current.append(min(previous[column] + (word != wanted), previous[column + 1] + 1, current[-1] + 1))
        previous = current
    return previous[-1]


def _parts(sound: Sound) -> list[np.ndarray]:
    samples = sound.at(RATE)
    return np.array_split(samples, max(1, math.ceil(len(samples) / LONGEST)))


class WordErrorRate(Scorer[list[Transcript]]):
    """Greedy transcripts, in the language that Whisper detects in the reference."""

    def __init__(self, device: str, hub: HubOptions) -> None:
        super().__init__(device, hub)
        options = {key: value for key, value in hub.items() if value is not None}
        with downloading(WHISPER), no_transformers_bars(), torch.random.fork_rng(devices=[]):
            self.whisper = WhisperForConditionalGeneration.from_pretrained(WHISPER, dtype=torch.float32, **options)
            self.processor = WhisperProcessor.from_pretrained(WHISPER, **options)
        self.whisper.to(device).eval()
        self.rules = self.whisper.generation_config
        self.normalize = BasicTextNormalizer()

    def _listen(self, samples: np.ndarray) -> Tensor:
        features = self.processor.feature_extractor(samples, sampling_rate=RATE, return_tensors="pt")
        return self.whisper.model.encoder(features.input_features.to(self.device)).last_hidden_state

    def _task(self, heard: Tensor) -> list[int]:
        start = self.rules.decoder_start_token_id
        ids = torch.tensor([[start]], device=self.device)
        logits = self.whisper(encoder_outputs=(heard,), decoder_input_ids=ids, use_cache=False).logits[0, 0]
        languages = list(self.rules.lang_to_id.values())
        language = languages[int(logits[languages].argmax())]
        return [start, language, self.rules.task_to_id["transcribe"], self.rules.no_timestamps_token_id]

    def _transcribe(self, heard: Tensor, task: list[int], guess: list[int], most: int) -> list[int]:
        """Greedy decoding. One pass confirms as much of `guess` as is right, which spares a pass for each token."""
        tokens: list[int] = []
        unseen = task
        cache = None
        while len(tokens) < most:
            ids = torch.tensor([unseen + guess], device=self.device)
            output = self.whisper(encoder_outputs=(heard,), decoder_input_ids=ids, cache=cache, use_cache=True)
            logits = output.logits[0, len(unseen) - 1 :]
            logits[:, self.rules.suppress_tokens] = -math.inf
            if not tokens:
                logits[0, self.rules.begin_suppress_tokens] = -math.inf
            choices = logits.argmax(dim=1).tolist()
            num_right = next((i for i, token in enumerate(guess) if token != choices[i]), len(guess))
            tokens += choices[: num_right + 1]
            if tokens[-1] == self.rules.eos_token_id:
                return tokens[:-1]
            cache = output.cache
            if num_right < len(guess):
                cache.crop(num_right - len(guess))
            unseen = tokens[-1:]
            guess = []
        return tokens

    def _words(self, tokens: list[int]) -> list[str]:
        text = self.processor.tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)
        return self.normalize(text).split()

    @torch.inference_mode()
    def prepare(self, reference: Sound) -> list[Transcript]:
        """The reference's language and transcript."""
        transcripts = []
        for part in _parts(reference):
            heard = self._listen(part)
            task = self._task(heard)
            most = SPARE_TOKENS + TOKENS_PER_SECOND * len(part) // RATE
            transcripts.append(Transcript(task, self._transcribe(heard, task, [], most)))
        return transcripts

    @torch.inference_mode()
    def score(self, estimate: Sound, reference: list[Transcript]) -> float:
        """At most 1, so that one transcript that loops does not outweigh many clips."""
        said = [word for transcript in reference for word in self._words(transcript.tokens)]
        if not said:
            return math.nan
        heard = []
        for part, transcript in zip(_parts(estimate), reference, strict=True):
            room = self.whisper.config.max_target_positions - len(transcript.task)
            most = min(SPARE_TOKENS + 2 * len(transcript.tokens), room)
            heard += self._words(self._transcribe(self._listen(part), transcript.task, transcript.tokens, most))
        return min(1.0, word_errors(heard, said) / len(said))
