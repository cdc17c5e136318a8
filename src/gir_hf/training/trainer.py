"""Set a run up, or pick it up where it stopped, and finish it."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks, check_same_codec
from gir_hf.core.devices import has_fast_bf16, processor_name
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.processes import start_processes
from gir_hf.data.batches import Mix
from gir_hf.data.opening import Corpus, open_corpus
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.models.auto import MODELS, load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.recipes import RECIPES, model_fields
from gir_hf.training.checkpoints import Run, State
from gir_hf.training.loop import Loop, gather_with_gradient
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import Settings, split_weight
from gir_hf.training.task import Task

log = logging.getLogger(__name__)
DESCRIBED = ("digest", "splits", "frame_rate")  # what the run records of each corpus
FIXED = ("recipe", "size", "crop_frames", "dropout", "init")  # built into the checkpoint, so beyond --allow-changes


def build_model(recipe: str, size: str, codebooks: Codebooks, **fields: Any) -> ResynthesisModel:
    model: Any = MODELS[RECIPES[recipe].model_type].for_codebooks(codebooks, **model_fields(recipe, size) | fields)
    if RECIPES[recipe].start_from_vectors:
        model.start_from_vectors()
    return model


def _open_mix(settings: Settings, codec: Codec | None, hub: HubOptions) -> Mix:
    names, weights = zip(*map(split_weight, settings.data), strict=True)
    corpora = [open_corpus(n, streaming=settings.streaming, column=settings.column, codec=codec, **hub) for n in names]
    for corpus in corpora:
        check_same_codec(_named(corpora[0]), _named(corpus))
        if not len(corpus.clips("train", seed=settings.seed)):
            raise GIRError(f"{corpus.name} has no training clips. Tokenise more audio.")
    return Mix(corpora, weights, settings.crop_frames, settings.seed)


def _named(corpus: Corpus) -> tuple[str, str]:
    return f"the corpus {corpus.name}", corpus.codebooks.fingerprint


def _starting_model(settings: Settings, mix: Mix, run: Run, hub: HubOptions) -> ResynthesisModel:
    first, count = mix.corpora[0], min(corpus.codebooks.count for corpus in mix.corpora)
    source = run.checkpoints()[-1] if run.checkpoints() else settings.init
    if source is None:
        torch.manual_seed(settings.seed)
        fields = {"window": settings.crop_frames, "window_margin": min(8, settings.crop_frames // 4)}
        fields |= {name: first.record[name] for name in ("codec", "codec_revision")}
        return build_model(
            settings.recipe, settings.size, first.codebooks.first(count), dropout=settings.dropout, **fields
        )
    model = load_model(source, **for_other_repository(hub, None))
    check_same_codec((f"the model {source}", model.codebooks.fingerprint), _named(first))
    if model.codebooks.count != count:
        raise GIRError(
            f"{source} has {model.codebooks.count} codebooks, and the data has {count}. "
            f"Tokenise with --codebooks {model.codebooks.count}."
        )
    model.config.waveform_defaults = None  # they were chosen for other weights
    return model


def _codec_of(model: ResynthesisModel, hub: HubOptions) -> Codec:
    return codec_for(model, Path(model.name_or_path), None, hub)


def _calibrate(model: ResynthesisModel, codec: Codec | None, mix: Mix, settings: Settings, hub: HubOptions) -> None:
    from gir_hf.evaluation.calibration import calibrate
    from gir_hf.evaluation.clips import EvaluationSet

    try:
        gir = Resynthesizer(model.eval(), codec or _codec_of(model, hub), device=model.device)
        corpora = [corpus for corpus in mix.corpora if len(corpus.clips("validation"))]
        clips = -(-settings.calibration_clips // max(1, len(corpora)))
        sets = [EvaluationSet.from_corpus(corpus, gir.codec, clips=clips, seconds=3.0) for corpus in corpora]
        model.config.waveform_defaults = calibrate(gir, sets)
    except GIRError as error:  # the weights matter more: keep them
        log.warning("No waveform defaults were chosen: %s Run `gir calibrate` on the run later.", error)


def _check_changes(run: Run, changes: list[str], allow_changes: bool) -> None:
    if not changes:
        return
    what = f"{run.folder} was begun otherwise: {'; '.join(changes)}."
    if run.finished or any(change.split()[0] in FIXED for change in changes):
        raise GIRError(f"{what} Choose a new --output; --init {run.folder} starts it from a finished run's weights.")
    if not allow_changes:
        raise GIRError(f"{what} Pass --allow-changes to resume with the changes, or choose a new --output.")


def train(settings: Settings, output: Path, *, allow_changes: bool = False, hub: HubOptions | None = None) -> bool:
    """Run to the end and return True, or return False if a signal stopped the run after a save."""
    hub, run = hub or {}, Run(output)
    accelerator = start_processes(settings.device, log_with=list(settings.report_to) or None, project_dir=output)
    main, world, device = accelerator.is_main_process, accelerator.num_processes, accelerator.device
    if settings.batch_size % world:
        raise GIRError(f"batch_size {settings.batch_size} is the global one, and must divide among {world} processes.")
    codec = Codec.from_pretrained(settings.codec, **for_other_repository(hub, None)) if settings.codec else None
    mix = _open_mix(settings, codec, hub)
    data = [
        {"name": corpus.name, "weight": weight, **{key: corpus.record.get(key) for key in DESCRIBED}}
        for corpus, weight in zip(mix.corpora, mix.weights, strict=True)
    ]
    _check_changes(run, run.differences(settings, data), allow_changes or not run.checkpoints())
    if run.finished:
        log.info("%s is finished already.", output)
        return True
    model = _starting_model(settings, mix, run, hub).to(device).train()
    if codec is None and model.config.codec is None and (Path(model.name_or_path) / "codec").is_dir():
        codec = _codec_of(model, hub)  # --init brought its own, which the new checkpoints must point to
    if settings.decoder_share:
        if "soft" not in model.decodings:
            raise GIRError(f"Fine-tuning through the decoder needs soft decoding, which {settings.recipe} lacks.")
        codec = codec or _codec_of(model, hub)
        torch.manual_seed(settings.seed)
        model.add_steering()
    if codec is not None:
        check_same_codec((f"the codec {codec.name}", codec.to(device).codebooks.fingerprint), _named(mix.corpora[0]))
        model.config.codec, model.config.codec_revision = codec.name, codec.revision
    if settings.activation_checkpointing:
        model.activation_checkpointing_enable({"use_reentrant": False})
    publisher = None
    if settings.push_to and main:
        from gir_hf.hub.publishing import Destination, TrainingPublisher

        destination = Destination(settings.push_to, settings.private, hub.get("token"))
        publisher = TrainingPublisher(destination, output, _codec_of(model, hub))

    task = Task(model, settings, codec, gather_with_gradient(accelerator))
    optimizer, state = Optimizer(model, settings, device), State()
    if run.checkpoints():
        state = run.resume(run.checkpoints()[-1], optimizer)
        log.info("Resuming %s from step %d.", output, state.step)
    bf16 = settings.dtype == "bf16" or (settings.dtype == "auto" and has_fast_bf16(device))
    facts = {"hardware": processor_name(device), "processes": world, "optimizer": settings.optimizer}
    facts |= {"dtype": "bf16" if bf16 else "fp32", "parameters": model.num_parameters()}
    accelerator.wait_for_everyone()
    if main:
        run.write_record(settings, data, **facts)
        run.tidy()
        log.info("%s: %.1fM parameters, %s on %s.", settings.recipe, facts["parameters"] / 1e6, facts["dtype"], device)
    accelerator.init_trackers("logs", {key: str(value) for key, value in asdict(settings).items()})

    def save() -> None:
        path = run.save(model, optimizer, state, settings.keep_last)
        if publisher is not None:
            publisher.push(path)

    loop = Loop(accelerator.prepare(task), optimizer, mix, settings, state, accelerator, bf16, model.codebooks.count)
    finished = loop.run(save)
    if main and finished:
        if settings.calibration_clips:
            _calibrate(model, codec, mix, settings, hub)
        run.write_record(settings, data, **facts, **asdict(state), best_step=state.best_step)
        run.finish(model)
        log.info("Finished after %d steps. Try it: gir restore IN -o OUT --model %s", state.step, output)
        if publisher is not None:
            publisher.push(output)
    elif main:
        log.info("Stopped and saved at step %d. The same command resumes.", state.step)
    for tracker in accelerator.trackers:  # not end_training: a study needs the processes for its next recipe
        tracker.finish()
    accelerator.wait_for_everyone()
    return finished
