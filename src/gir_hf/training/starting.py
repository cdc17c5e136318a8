"""Open what a run starts from: its corpora, and a new or an earlier model."""

from pathlib import Path

import torch

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks, check_same_codec
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.runs import CorpusUse
from gir_hf.data.opening import Corpus, open_corpus
from gir_hf.models.auto import MODELS, load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.models.recipes import RECIPES, model_fields
from gir_hf.training.settings import Job, Settings, split_weight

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


def open_corpora(job: Job, codec: Codec | None, hub: HubOptions) -> tuple[list[Corpus], list[CorpusUse]]:
    """Open the corpora, and describe each for the run's record."""
    corpora: list[Corpus] = []
    uses = []
    for name, weight in map(split_weight, job.data):
        corpus = open_corpus(name, streaming=job.streaming, column=job.column, codec=codec, **hub)
        corpora.append(corpus)
        check_codec_of_corpus(f"the corpus {corpora[0].name}", corpora[0].codebooks, corpus)
        if not len(corpus.clips("train", seed=job.seed)):
            raise GIRError(f"{corpus.name} has no training clips. Tokenise more audio.")
        facts = {key: corpus.record.get(key) for key in ("digest", "splits", "frame_rate")}
        uses.append(CorpusUse(name=corpus.name, weight=weight, **facts))
    return corpora, uses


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


def earlier_model(source: str | Path, job: Job, corpora: list[Corpus], hub: HubOptions) -> ResynthesisModel:
    """Open a checkpoint to go on from. The corpora may store more codebooks than it has."""
    model = load_model(source, **for_other_repository(hub, None))
    count = model.codebooks.count
    check_codec_of_corpus(f"the model {source}", model.codebooks, corpora[0])
    _check_enough_codebooks(str(source), count, corpora)
    if job.codebooks not in (None, count):
        raise GIRError(f"{source} has {count} codebooks, and that cannot change. Leave out {option('codebooks')}.")
    return model
