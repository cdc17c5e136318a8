"""The stages of a run, each with its settings settled and its materials open. A plain run is one stage."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gir_hf.core.errors import GIRError
from gir_hf.core.processes import start_processes
from gir_hf.models.recipes import RECIPES
from gir_hf.training.checkpoints import Run
from gir_hf.training.presets import Situation, preset_values, presets_for
from gir_hf.training.settings import FREE, LIMITS, Job, Values, overlay, resolve, whole_share
from gir_hf.training.settings_file import check_no_shares
from gir_hf.training.starting import Materials

log = logging.getLogger(__name__)
Plan = list[dict[str, Any]]  # the defaults of each stage that a preset laid out
Opener = Callable[[Job, str | Path | None, Run], Materials]
LEAST_LIMITS = {"max_steps": 1, "max_hours": 1e-9, "max_core_minutes": 1e-9}  # each allows one step


class Stage:
    """What a run, or one stage of it, starts from. What the user has `chosen` wins over the `plan`."""

    def __init__(
        self, chosen: Values, run: Run, open_materials: Opener, *, is_last: bool = True, plan: Plan | None = None
    ) -> None:
        self.run = run
        self.is_last = is_last
        self.plan = plan or []
        self.earlier_stages = [Run(run.top, number) for number in range(1, run.stage)]
        self.record = run.read_record()  # None if it is yet to begin
        self.checkpoint = run.last_checkpoint()
        self.presets: list[str] = []
        planned = self.plan[run.stage - 1] if self.plan else {}
        begun_with = self.record.settings.that_shape_weights() if self.record else {}
        defaults = overlay(planned, begun_with)

        job = Job.model_validate(overlay(defaults, chosen))
        self.accelerator = start_processes(
            job.device, log_with=list(job.report_to) or None, project_dir=run.folder / "logs"
        )
        before = self.earlier_stages[-1].folder if self.earlier_stages else job.init
        self.materials = open_materials(job, self.checkpoint or before, run)
        if not self.record:
            defaults = self._defaults(job, chosen) | defaults
        if stages := defaults.pop("stages", None):
            self.plan = _lay_out(stages, defaults, chosen)
        self.settings = resolve(chosen, defaults)
        if not self.record and not self.earlier_stages:
            self.materials.check_learned_voice(learns_one=bool(self.settings.one_voice))

    def _defaults(self, job: Job, chosen: Values) -> dict[str, Any]:
        """What a new run takes from the model that it starts from, from its audio, and from the presets."""
        materials = self.materials
        config = materials.model.config if materials.model else None
        kept: dict[str, Any] = {"dropout": config.dropout, "crop_frames": config.window} if config else {}
        if materials.from_audio and config is None:  # it stores all the codec's, which is more than a model needs
            kept["codebooks"] = materials.find_codec().default_codebooks
        is_laid_out = self.run.stage or chosen.get("voice_share") or chosen.get("pitch_share")
        if is_laid_out or not RECIPES[job.recipe].suits_budget:
            return kept
        try:
            codec = materials.find_codec() if job.calibration_clips else None
        except GIRError as error:
            log.warning("Without its codec the model learns from tokens alone, which sounds worse. %s", error)
            codec = None
        situation = Situation(
            job=job,
            chosen=chosen,
            corpora=materials.corpora,
            may_be_one_voice=materials.may_be_one_voice,
            codec=codec,
            init=config,
            device=self.accelerator.device,
            processes=self.accelerator.num_processes,
        )
        self.presets = presets_for(situation)
        return kept | preset_values(self.presets, situation)


def _lay_out(stages: Plan, shared: Values, chosen: Values) -> Plan:
    """Give each stage of a preset its phase, what the user chose, and its part of the user's limits."""
    own_limits = [next(stage[name] for name in LIMITS if name in stage) for stage in stages]
    lasting = {name: value for name, value in chosen.items() if name not in FREE and name != "data"}
    plan = []
    for stage, own_limit in zip(stages, own_limits, strict=True):
        values = overlay(overlay(shared, stage) | whole_share(stage["phase"]), lasting)
        del values["phase"]
        part = own_limit / sum(own_limits)
        values |= {name: _within_reason(name, part * values[name]) for name in LIMITS if name in chosen}
        if "max_steps" in chosen and "warmup_steps" in values and "warmup_steps" not in chosen:
            values["warmup_steps"] = min(values["warmup_steps"], values["max_steps"] // 10)
        plan.append(values)
    return plan


def _within_reason(limit: str, value: float) -> float:
    return max(LEAST_LIMITS[limit], round(value) if limit == "max_steps" else value)


def _planned(plan: Plan, chosen: Values, top: Path, open_materials: Opener) -> Iterator[Stage]:
    """The stages that are left. The user's limits are for the whole run, so the last stage gets the rest of them."""
    check_no_shares(chosen)
    left: dict[str, Any] = {name: chosen[name] for name in LIMITS if name in chosen}
    others = {name: value for name, value in chosen.items() if name not in LIMITS}
    for number in range(1, len(plan)):
        run = Run(top, number)
        if not run.is_finished():
            yield Stage(others | {"calibration_clips": 0}, run, open_materials, is_last=False, plan=plan)
        spent = run.spent() if run.is_finished() else plan[number - 1]  # a dry run finishes nothing
        left = {name: _within_reason(name, limit - spent.get(name, 0)) for name, limit in left.items()}
    yield Stage(others | left, Run(top, len(plan)), open_materials, plan=plan)


def stages_of(chosen: Values | Sequence[Values], top: Path, open_materials: Opener) -> Iterator[Stage]:
    """Those of a settings file or of a preset, or the run alone. Finish each before you ask for the next."""
    if isinstance(chosen, Sequence):
        for number, values in enumerate(chosen, 1):
            yield Stage(values, Run(top, number), open_materials, is_last=number == len(chosen))
        return
    plan = Run(top, 1).read_plan()
    if not plan:
        whole = Stage(chosen, Run(top), open_materials)
        if not (plan := whole.plan):
            yield whole
            return
        log.info("Presets: %s.", "; ".join(whole.presets))
        del whole  # the stages open their own materials
    yield from _planned(plan, chosen, top, open_materials)
