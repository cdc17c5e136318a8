"""Open what a run starts from: its corpora, its codec, and a new or an earlier model."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import torch

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks, check_same_codec
from gir_hf.core.costs import duration
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.provenance import digest
from gir_hf.core.runs import CorpusUse
from gir_hf.data.format import SPLITS, Options
from gir_hf.data.opening import Corpus, is_corpus, open_corpus
from gir_hf.inference.resynthesizer import codec_for
from gir_hf.models.auto import MODELS, load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.configuration_gir import ResynthesisConfig
from gir_hf.models.modeling_gir import GIRForCodecResynthesis
from gir_hf.models.recipes import RECIPES, model_fields
from gir_hf.training.checkpoints import Run
from gir_hf.training.recordings import (
    check_enough_sound,
    hold_out,
    is_audio,
    name_of,
    names_several_speakers,
    tokenised,
)
from gir_hf.training.settings import Job, Settings, split_weight

log = logging.getLogger(__name__)
MAX_WINDOW_MARGIN = 8


def build_model(recipe: str, size: str, codebooks: Codebooks, **fields: object) -> ResynthesisModel:
    """Make an untrained model. `fields` override the configuration of the recipe and the size."""
    model_class = MODELS[RECIPES[recipe].model_type]
    model = model_class.for_codebooks(codebooks, **model_fields(recipe, size) | fields)
    if RECIPES[recipe].start_from_vectors:
        assert isinstance(model, GIRForCodecResynthesis)
        model.start_from_vectors()
    return model


def check_codec_of_corpus(what: str, codebooks: Codebooks, corpus: Corpus) -> None:
    """Refuse `what` unless its codebooks are those that made the corpus."""
    check_same_codec((what, codebooks.fingerprint), (f"the corpus {corpus.name}", corpus.codebooks.fingerprint))


def _check_enough_codebooks(what: str, count: int, corpora: list[Corpus]) -> None:
    for corpus in corpora:
        if corpus.codebooks.count < count:
            raise GIRError(
                f"{what} has {count} codebooks, and {corpus.name} stores {corpus.codebooks.count}. "
                f"Tokenise with --codebooks {count}."
            )


def new_model(settings: Settings, corpora: list[Corpus]) -> ResynthesisModel:
    """Make the model of a run that starts from nothing."""
    count = settings.codebooks or min(corpus.codebooks.count for corpus in corpora)
    _check_enough_codebooks("The model that was asked for", count, corpora)
    torch.manual_seed(settings.seed)
    return build_model(
        settings.recipe,
        settings.size,
        corpora[0].codebooks.first(count),
        dropout=settings.dropout,
        window=settings.crop_frames,
        window_margin=min(MAX_WINDOW_MARGIN, settings.crop_frames // 4),
        codec=corpora[0].record["codec"],
        codec_revision=corpora[0].record["codec_revision"],
    )


class Materials:
    """The corpora of a run or a stage, the `model` that it goes on from if there is one, and its codec.

    The codec is opened only when something needs it.
    """

    def __init__(self, job: Job, model_source: str | Path | None, run: Run, hub: HubOptions) -> None:
        self.job = job
        self.hub = hub
        self._run = run
        entries = [split_weight(entry) for entry in job.data]
        audio = [(name, weight) for name, weight in entries if job.column is None and is_audio(name)]
        self.from_audio = audio == entries
        mixed_audio = {weight: [name for name, own in audio if own == weight] for _, weight in audio}
        for sources in mixed_audio.values():
            if not is_corpus(self._folder_for(sources)):
                check_enough_sound(sources, run.top, hub)

        self.codec = Codec.from_pretrained(job.codec, **for_other_repository(hub, None)) if job.codec else None
        self.model = None if model_source is None else self.load_model(model_source)
        self.start_digest = self.model.digest() if self.model and model_source == job.init else run.start_digest()
        self.corpora: list[Corpus] = []
        self.uses: list[CorpusUse] = []
        for name, weight in entries:
            if (name, weight) not in audio:
                self._add(
                    open_corpus(name, streaming=job.streaming, column=job.column, codec=self.codec, **hub), weight
                )
        for weight, sources in mixed_audio.items():
            self._add(self._tokenised(sources), weight)
        if self.model is not None:
            self._check_model(self.model, str(model_source))

    def _folder_for(self, sources: list[str]) -> Path:
        return self._run.tokenised / digest([str(Path(source).resolve()) for source in sources])

    def _tokenised(self, sources: list[str]) -> Corpus:
        codec = self.find_codec()
        if self.model is not None:  # before the long work
            check_same_codec(
                ("the model", self.model.codebooks.fingerprint),
                (f"the codec {codec.name}", codec.codebooks.fingerprint),
            )
        has_refiner = self.model is not None and self.model.refiner is not None
        options = Options(
            codebooks=codec.codebooks.count,
            validation=0,
            normalize=self.is_normalized,
            pitch=has_refiner or codec.family == "mimi",
        )
        corpus = self.corpus_of(sources, self._folder_for(sources), options)
        corpus = hold_out(replace(corpus, name=name_of(sources)), self.job.seed)
        seconds = [corpus.clips(split).frames.sum() / codec.frame_rate for split in SPLITS]
        log.info("%s: %s to learn from, and %s held out.", corpus.name, *map(duration, seconds))
        return corpus

    def corpus_of(self, sources: list[str], folder: Path, options: Options) -> Corpus:
        """The codes of some audio, which are kept in `folder`."""
        return tokenised(sources, folder, self.find_codec(), options, self.job.device, self.hub)

    def load_model(self, source: str | Path) -> ResynthesisModel:
        """The model to go on from."""
        return load_model(source, **for_other_repository(self.hub, None))

    def _add(self, corpus: Corpus, weight: float) -> None:
        self.corpora.append(corpus)
        check_codec_of_corpus(f"the corpus {self.corpora[0].name}", self.corpora[0].codebooks, corpus)
        if not len(corpus.clips("train", seed=self.job.seed)):
            raise GIRError(f"{corpus.name} has no training clips. Tokenise more audio.")
        facts = {key: corpus.record.get(key) for key in ("digest", "splits", "frame_rate")}
        self.uses.append(CorpusUse(name=corpus.name, weight=weight, **facts))

    def _check_model(self, model: ResynthesisModel, name: str) -> None:
        """The corpora may store more codebooks than it has."""
        count = model.codebooks.count
        check_codec_of_corpus(f"the model {name}", model.codebooks, self.corpora[0])
        _check_enough_codebooks(name, count, self.corpora)
        if self.job.codebooks not in (None, count):
            raise GIRError(f"{name} has {count} codebooks, and that cannot change. Leave out {option('codebooks')}.")

    def may_be_one_voice(self) -> bool:
        """Whether all the data was given as audio, in which no two speakers are named."""
        sources = [split_weight(entry)[0] for entry in self.job.data]
        return self.from_audio and not names_several_speakers(sources, self._run.top, self.hub)

    def check_learned_voice(self, *, learns_one: bool) -> None:
        """A learned voice cannot be taken out of the weights again, so whoever goes on from one must know of it."""
        if learns_one or self.model is None or not getattr(self.model.config, "own_prompt_frames", 0):
            return
        remedy = f"For a model without it, give {option('init')} the model that it began from, such as mimi."
        if self.job.one_voice is False:
            raise GIRError(f"{self.job.init} has learned one person's voice, which stays in it. {remedy}")
        log.warning("%s has learned one person's voice, which this run keeps. %s", self.job.init, remedy)

    @property
    def is_normalized(self) -> bool:
        """Whether most of the mix was brought to DAC's loudness. Where no corpus says, the earlier model does."""
        weights = self._weights_by_loudness()
        if not weights:
            return self.model is not None and self.model.config.normalized_audio
        return max(weights, key=weights.__getitem__)

    def _weights_by_loudness(self) -> dict[bool, float]:
        weights: dict[bool, float] = defaultdict(float)
        for corpus, use in zip(self.corpora, self.uses, strict=True):
            if options := corpus.record.get("options"):  # someone else's tokens do not say
                weights[options["normalize"]] += use.weight
        return weights

    def record_loudness(self, config: ResynthesisConfig) -> None:
        """Have restoring treat audio as most of the corpora did, and warn of any disagreement."""
        is_normalized = self.is_normalized
        treated = f"Restoring will {'bring audio to -16 LUFS' if is_normalized else 'take audio as it is'}"
        if len(self._weights_by_loudness()) > 1:
            log.warning("Only some corpora were tokenised with --normalize. %s, as most of the mix did.", treated)
        elif self.model is not None and config.normalized_audio != is_normalized:
            log.warning("The model and the corpora differ in --normalize. %s, as the corpora did.", treated)
        config.normalized_audio = is_normalized

    def find_codec(self) -> Codec:
        """Open the codec that the model names or holds, or else the first corpus's, unless one is open."""
        if self.codec is None and self.model is not None:
            self.codec = codec_for(self.model, Path(self.model.name_or_path), None, self.hub)
        elif self.codec is None:
            if not self.corpora:
                raise GIRError(
                    f"Audio needs a codec to be tokenised with. Name one with {option('codec')}, such as mimi or "
                    f"pocket, or a model to fine-tune with {option('init')}."
                )
            named = self.corpora[0].record
            if named["codec"] is None:
                raise GIRError(f"The corpus does not say where its codec is. Give {option('codec')}.")
            revision = named["codec_revision"]
            self.codec = Codec.from_pretrained(named["codec"], **for_other_repository(self.hub, revision))
        return self.codec

    def reopen_start(self) -> ResynthesisModel:
        """The model that a fine-tune began from, as it was then."""
        model = load_model(str(self.job.init), **for_other_repository(self.hub, None))
        if self.start_digest not in (None, model.digest()):
            raise GIRError(f"{self.job.init} has changed since the run began from it.")
        return model
