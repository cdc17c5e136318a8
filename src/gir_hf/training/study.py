"""The paper's whole study: train every recipe on the same batches, then score them by the paper's rule."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from gir_hf.core.costs import Forecast, clocks
from gir_hf.core.errors import GIRError, option, quoted
from gir_hf.core.files import locked
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.processes import start_processes
from gir_hf.core.runs import RunRecord
from gir_hf.core.schemas import read_stored
from gir_hf.evaluation.contest import NUM_FOLDS, Contest, Protocol
from gir_hf.evaluation.report import Report
from gir_hf.evaluation.run import score_all, write_report
from gir_hf.evaluation.scoring import hearings
from gir_hf.evaluation.systems import Shelf
from gir_hf.evaluation.tally import Store, Tally
from gir_hf.evaluation.verdict import counted
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.training.checkpoints import Run
from gir_hf.training.dry_run import rehearse
from gir_hf.training.recordings import is_audio
from gir_hf.training.settings import Job, Values, resolve, split_weight
from gir_hf.training.starting import Materials, new_model
from gir_hf.training.trainer import train

log = logging.getLogger(__name__)
SPENT = {"step", "seconds", "core_seconds", "optimizer", "dtype", "hardware", "processes"}
PAPERS_BEST_COUNT = 3  # the number of codebooks at which the paper's metrics peak
SAMPLED_CLIPS = 2  # of each set, in a dry run
SAVE_SECONDS = 120  # the least between two saves of the scores


@dataclass
class Study:
    """Each recipe trains into `output/runs`, the scores wait in `output/scores`, and `output/report` is the result."""

    recipes: Sequence[str]
    values: Values
    protocol: Protocol | None  # None leaves the scoring for later
    output: Path
    hub: HubOptions

    def __post_init__(self) -> None:
        self.job = Job.model_validate(self.values)
        if self.job.max_hours or self.job.max_core_minutes:
            log.warning(
                "A limit on time gives the cheaper recipes more steps. To compare the methods, use %s alone.",
                option("max_steps"),
            )
        if audio := [name for name, _ in map(split_weight, self.job.data) if is_audio(name) and not self.job.column]:
            raise GIRError(f"A study trains on corpora. Make one: gir tokenize {quoted(audio[0])} -o CORPUS")
        self.processes = start_processes(self.job.device)
        self.runs = {recipe: self.output / "runs" / recipe for recipe in self.recipes}
        if self.protocol is not None:
            self._prepare_scoring(self.protocol)

    def _prepare_scoring(self, protocol: Protocol) -> None:
        """Fail now, not after days of training."""
        self.materials = Materials(self.job, None, Run(self.output), self.hub)
        try:
            self.materials.find_codec()
            protocol.load_embedder(for_other_repository(self.hub, None))
        except GIRError as error:
            raise GIRError(f"{error} To train now and score later, perhaps elsewhere, add --no-scoring.") from None

    def _values(self, recipe: str) -> Values:
        return {**self.values, "recipe": recipe, "calibration_clips": 0}

    def _contest(self, protocol: Protocol, load: Callable[..., Resynthesizer]) -> Contest:
        if not protocol.data and not protocol.speech:  # the validation splits serve, as in the paper
            protocol = replace(protocol, data=[split_weight(entry)[0] for entry in self.job.data])
        count = self.job.codebooks or min(corpus.codebooks.count for corpus in self.materials.corpora)
        systems = []
        for recipe, run in self.runs.items():
            systems.append(str(run))
            if recipe == "gir" and count > PAPERS_BEST_COUNT:
                systems.append(f"{run}@{PAPERS_BEST_COUNT}")
        shelf = Shelf({"codec": self.materials.find_codec(), "device": self.processes.device}, load)
        return Contest(systems, replace(protocol, decoding="nearest"), shelf, for_other_repository(self.hub, None))

    def run(self) -> tuple[bool, Report | None]:
        """Train and score, or go on with that. Gives whether it ended, and the main process's report."""
        with locked(self.output, main_process=self.processes.is_main_process):
            for number, (recipe, run) in enumerate(self.runs.items(), 1):
                log.info("Recipe %d of %d: %s.", number, len(self.runs), recipe)
                if not train(self._values(recipe), run, hub=self.hub):
                    return False, None
                self.processes.free_memory()
            if self.protocol is None:
                log.info("All are trained. The same command without --no-scoring scores them, here or elsewhere.")
                return True, None
            return True, self._score(self.protocol)

    def _score(self, protocol: Protocol) -> Report | None:
        processes = self.processes
        contest = self._contest(protocol, Resynthesizer.from_pretrained)
        store = Store(self.output / "scores", contest.digest())
        with processes.main_process_first():  # it deletes what is damaged
            done = store.total().clips
        own_file = store.new_file(processes.process_index)
        processes.wait_for_everyone()
        if done:
            log.info("Resuming the scoring after %s.", counted(len(done), "clip"))
        tally = Tally()
        saved_at = time.monotonic()
        for _ in score_all(contest, tally, done, processes.process_index, processes.num_processes):
            if time.monotonic() - saved_at >= SAVE_SECONDS:
                tally.save(own_file)
                saved_at = time.monotonic()
        if tally.clips:
            tally.save(own_file)
        processes.wait_for_everyone()
        if not processes.is_main_process:
            return None
        records = {recipe: read_stored(run / "run.json", RunRecord) for recipe, run in self.runs.items()}
        spent = {recipe: record.model_dump(include=SPENT) for recipe, record in records.items()}
        return write_report(contest, store.total(), self.output / "report", spent)

    def rehearse(self) -> Forecast:
        """Take a few steps of each recipe, score a few clips with untrained models, and write nothing."""
        forecast = Forecast(self.processes.device)
        for recipe, run in self.runs.items():
            rehearse(self._values(recipe), run, forecast, hub=self.hub, name=recipe)
        if self.protocol is not None:
            self._rehearse_scoring(self.protocol, forecast)
        return forecast

    def _rehearse_scoring(self, protocol: Protocol, forecast: Forecast) -> None:
        def untrained(source: str, **loading: Any) -> Resynthesizer:
            model = new_model(resolve(self._values(Path(source).name)), self.materials.corpora)
            return Resynthesizer(model, **loading)

        began = clocks()
        contest = self._contest(protocol, untrained)
        forecast.add("Scoring", clocks() - began)
        tally = Tally()
        for clip_set in contest.sets:
            began = clocks()
            sample = [contest.receive(hearing) for hearing in islice(hearings(clip_set, contest.panel), SAMPLED_CLIPS)]
            contest.score(sample, tally)
            own_clips = math.ceil(clip_set.size / self.processes.num_processes)
            forecast.add("Scoring", (clocks() - began) * own_clips / max(1, len(sample)))
        sounds = {(name, sound): moments.products.nbytes for (name, sound, _), moments in tally.vectors.items()}
        forecast.disk += sum(sounds.values()) * NUM_FOLDS * self.processes.num_processes
