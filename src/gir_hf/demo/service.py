"""What the page and the `/restore` route share: the models, the judges, the examples and the limits."""

import logging
import os
import time
from dataclasses import replace
from pathlib import Path

from gir_hf.core.errors import GIRError, naming_flags
from gir_hf.core.locations import bundled
from gir_hf.demo.comparison import Order
from gir_hf.demo.examples import Examples
from gir_hf.demo.result import Result, make_result
from gir_hf.demo.shelf import Shelf
from gir_hf.demo.verdict import SHOWN_METRICS
from gir_hf.inference.files.choice import Models
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics import Panel

log = logging.getLogger(__name__)

MAX_SECONDS = 30
MAX_MEGABYTES = 20
MAX_WAITING = 16
BEST_MODEL = "mimi"
OFFLINE_MODEL = "pocket"
START_PATIENCE = 5  # seconds that the start waits for the Hub

# The page's controls, by the keyword that error messages know each by.
CONTROLS = {
    "model": "Model",
    "keep": "Codebooks to keep",
    "num_codebooks": "Codebooks to end with",
    "decoding": "Decoding",
    "prompt": "Voice prompt",
    "layout": "Generator",
    "axes": "Axes",
    "key": "Entry",
    "item": "Item",
}


class _ShelvedModels(Models):
    """Takes its models from the shelf, and so never waits for one."""

    def __init__(self, shelf: Shelf, name: str | None) -> None:
        super().__init__(name)
        self.shelf = shelf

    def get(self, name: str | None = None) -> Resynthesizer:
        name = name or self.name or OFFLINE_MODEL
        self.loaded[name] = self.shelf.get(name)
        return self.loaded[name]


class Service:
    """Restores for any number of visitors, one at a time.

    Args:
        own_models (`list[str]`): Models to offer before the bundled ones.
        shelf (`Shelf`): Opens them.
        examples (`Examples`): The example files.
        panel (`Panel`, *optional*): The metrics. By default, those of the verdict that are installed.
    """

    def __init__(self, own_models: list[str], shelf: Shelf, examples: Examples, panel: Panel | None = None) -> None:
        self.own_models = own_models
        self.names = list(dict.fromkeys([*own_models, BEST_MODEL, *bundled("models")]))
        self.shelf = shelf
        self.examples = examples
        self.panel = panel or Panel(SHOWN_METRICS)
        self._example_results: dict[Order, Result] = {}

    def start(self) -> None:
        """Open the models that are on this machine, begin any downloads, and restore the first example."""
        for name in dict.fromkeys([OFFLINE_MODEL, *self.own_models, self.names[0]]):
            loading = self.shelf.request(name)
            deadline = time.monotonic() + START_PATIENCE
            while not loading.finished.wait(0.1):
                if loading.repository and time.monotonic() > deadline:
                    log.info("%s The demo starts meanwhile.", loading.describe())
                    break
            if loading.failure and name != BEST_MODEL:
                raise GIRError(loading.describe())
        self.example(self.speech_example())

    @property
    def default_model(self) -> str:
        """The first model on offer if it is ready, and until then the one that needs no download."""
        return self.names[0] if self.shelf.request(self.names[0]).model else OFFLINE_MODEL

    def speech_example(self) -> Order:
        """The example that the page opens with."""
        model = self.default_model
        return Order(self.examples.speech, model=model, prompt=self.examples.prompt_for(model))

    def music_example(self) -> Order:
        """The bundled `mimi` knows only speech."""
        return Order(self.examples.music, model=(self.own_models or [OFFLINE_MODEL])[0], speech=False)

    def example(self, order: Order) -> Result:
        """Restore an example the first time, and remember it."""
        if order not in self._example_results:
            self._example_results[order] = self.restore(order)
        return self._example_results[order]

    def restore(self, order: Order) -> Result:
        """Restore one input. An error names the page's controls, and no folder of the server."""
        if order.model is None and not order.is_token_file:
            order = replace(order, model=self.default_model)
        order = replace(order, max_seconds=MAX_SECONDS)
        labels = {keyword: f"“{label}”" for keyword, label in CONTROLS.items()}
        with self.shelf.torch_lock, naming_flags(labels):
            try:
                result = make_result(order, _ShelvedModels(self.shelf, order.model), self.panel)
            except GIRError as error:
                error.args = (_without_folders(str(error), order),)
                raise
        return replace(result, warnings=[_without_folders(warning, order) for warning in result.warnings])


def _without_folders(message: str, order: Order) -> str:
    for path in filter(None, (order.source, order.prompt)):
        message = message.replace(f"{Path(path).absolute().parent}{os.sep}", "")
    return message
