"""What the page, the `/restore` route and `make demo` share: the models, the judges and the examples."""

import logging
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from gir_hf.audio import AudioReader, to_mono
from gir_hf.core.errors import GIRError, naming_flags, option
from gir_hf.core.files import atomic, read_json
from gir_hf.core.locations import BUNDLED, bundled
from gir_hf.core.tables import as_text
from gir_hf.demo.comparison import Comparison
from gir_hf.demo.judging import SHOWN_METRICS
from gir_hf.demo.loading import Loading, NotReadyError
from gir_hf.demo.order import CONTROLS, Order, is_token_file
from gir_hf.demo.result import Result
from gir_hf.inference.files.inputs import bundled_for
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics import Panel
from gir_hf.metrics.signals import sounds_like_speech
from gir_hf.tokens.files import read_tokens
from gir_hf.tokens.record import Ambiguous, Tokens

_for_visitors = logging.getLogger("gir_hf.visitor")  # its warnings are shown with the result

BEST_MODEL = "mimi"  # it knows only speech
OFFLINE_MODEL = "pocket"
KEEP_MINUTES = 30  # after which a visitor's files are deleted

PROMPTED_SPEECH, SPEECH, MUSIC = EXAMPLES = ("Speech with a voice prompt", "Speech", "Music")


class Service:
    """Restores for any number of visitors, one at a time.

    `own_models` are offered before the bundled ones, and all are opened with the `options` of `from_pretrained`.
    """

    def __init__(self, own_models: list[str], panel: Panel | None = None, **options: Any) -> None:
        self.names = list(dict.fromkeys([*own_models, BEST_MODEL, *bundled("models")]))
        self.model_for_any_sound = (own_models or [OFFLINE_MODEL])[0]
        self.own_models = own_models
        self.options = options
        self.loadings: dict[str, Loading] = {}  # of the models that were asked for
        self.panel = panel or Panel(SHOWN_METRICS)
        self._torch_lock = threading.Lock()  # held to run a model: opening one changes settings that threads share
        self._remembered = lru_cache(16)(self.restore)
        self.speech = BUNDLED / "samples" / "demo" / "speech.flac"
        self.voice = self.speech.with_name("example-voice.flac")  # another recording of its speaker

    def start(self, patience: float = 5) -> None:
        """Open the first models, waiting `patience` seconds for each download, and restore the first example."""
        for name in dict.fromkeys([OFFLINE_MODEL, *self.own_models, self.names[0]]):
            loading = self.load(name)
            loading.wait(patience)
            if loading.failure and name != BEST_MODEL:
                raise GIRError(str(loading))
        self.example(PROMPTED_SPEECH)

    def load(self, name: str) -> Loading:
        """Begin to open a model."""
        self.loadings[name] = Loading(name, self._torch_lock, **self.options)
        return self.loadings[name]

    def unready(self) -> list[Loading]:
        """The models that are on their way or have failed."""
        return [loading for loading in list(self.loadings.values()) if loading.model is None]

    @property
    def default_model(self) -> str:
        """The first model on offer if it is ready, and until then the one that needs no download."""
        return self.names[0] if self.loadings[self.names[0]].model else OFFLINE_MODEL

    def example(self, name: str, **settings: object) -> Result:
        """Restore an example. Its own model and prompt serve only where the settings give no model or voice."""
        order = Order.of(source=BUNDLED / "samples" / "music.flac" if name == MUSIC else self.speech, **settings)
        model = order.model or (self.model_for_any_sound if name == MUSIC else self.default_model)
        prompt, warnings = None, []
        if order.prompt and name != MUSIC:
            return self.restore(order.model_copy(update={"model": model}))  # a visitor's voice is not remembered
        if order.prompt:
            warnings.append(f"“{CONTROLS['prompt']}” was not used: this example is music.")
        elif name == PROMPTED_SPEECH and order.voice:
            warnings.append(f"The example's voice prompt was not used: “{CONTROLS['voice']}” takes its place.")
        elif name == PROMPTED_SPEECH:
            prompt = self.voice
        return self._remembered(order.model_copy(update={"model": model, "prompt": prompt}), *warnings)

    def restore(self, order: Order, *warnings: str) -> Result:
        """Restore one input, with any `warnings` to show. A message names the page's controls, and no folder."""
        labels = {keyword: f"“{label}”" for keyword, label in CONTROLS.items()}
        with self._torch_lock, naming_flags(labels), _collecting_warnings() as records:
            try:
                self._check(order)
                source = order.read()
                if isinstance(source, Tokens):
                    name = self._model_for_tokens(order, source)
                    gir = self._ready(name, "or give the audio that the file was made from")
                else:
                    name = self._model_for_audio(order, source)
                    gir = self._ready(name, f"or set {option('model')} to {OFFLINE_MODEL}")
                self._check_prompt(order, name)
                comparison = Comparison(order, source, gir)
            except GIRError as error:
                error.args = (_without_folders(str(error), order),)
                raise
            logged = dict.fromkeys(_without_folders(record.getMessage(), order) for record in records)
            result = Result(comparison, Path(name).name, self.panel, [*warnings, *logged])
        if name == BEST_MODEL and order.source != self.speech:  # a song can pass for speech
            result.notes.append(f"{name} knows only speech: for music or song, use {self.model_for_any_sound}.")
        return result

    def _check(self, order: Order) -> None:
        if order.model not in (None, *self.names):
            raise GIRError(f"There is no such {option('model')} here. Choose from {', '.join(self.names)}.")
        for path in order.files:
            if not path.exists():
                raise GIRError(f"{path} has expired: the demo keeps a file for {KEEP_MINUTES} minutes. Add it again.")

    def _ready(self, name: str, otherwise: str = "or give audio") -> Resynthesizer:
        """Give a model that is ready, or raise `NotReadyError` at once. One that failed is tried again."""
        loading = self.loadings.get(name) or self.load(name)
        remedy = f"Restore again once it is ready, {otherwise}."
        if loading.failure:
            raise NotReadyError(f"{loading} It is being tried again. {remedy}", self.load(name))
        if loading.model is None:
            raise NotReadyError(f"{loading} {remedy}", loading)
        return loading.model

    def _model_for_audio(self, order: Order, reader: AudioReader) -> str:
        name = order.model or self.default_model
        if name != BEST_MODEL or sounds_like_speech(to_mono(reader.read())[0], reader.rate):
            return name
        found = f"{order.source.name} does not sound like speech, and {name} knows nothing else"
        if order.model:
            _for_visitors.warning("%s. Set %s to %s.", found, option("model"), self.model_for_any_sound)
            return name
        _for_visitors.warning("%s, so it was passed over. To try it, set %s to %s.", found, option("model"), name)
        return self.model_for_any_sound

    def _model_for_tokens(self, order: Order, tokens: Tokens) -> str:
        """A refusal points only to a model that fits the file, and that is ready."""
        fingerprint = tokens.origin.fingerprint
        if fingerprint is None:
            return order.model or bundled_for(tokens, order.source.name)
        if order.model and self._fits(order.model, fingerprint):
            return order.model
        fitting = next((name for name in self.names if self._fits(name, fingerprint)), None)
        if fitting is None:
            raise GIRError(
                f"{order.source.name} holds the codes of a codec that no model here fits. Give the audio that it was "
                "made from, or start gir demo with a model for that codec."
            )
        if order.model and self.loadings.get(fitting) and self.loadings[fitting].model:
            raise GIRError(
                f"{order.source.name} holds the codes of another codec than {Path(order.model).name}'s. "
                f"Set {option('model')} to {Path(fitting).name}."
            )
        return fitting

    def _fits(self, name: str, fingerprint: str) -> bool:
        """Whether a model is for that codec. A bundled one need not be ready for this."""
        if folder := bundled("models").get(name):
            return bool(read_json(folder / "config.json")["codec_fingerprint"] == fingerprint)
        return self._ready(name).codec.codebooks.fingerprint == fingerprint

    def _check_prompt(self, order: Order, name: str) -> None:
        if order.prompt is None or not is_token_file(order.prompt):
            return
        called = f"The prompt {order.prompt.name}"
        with suppress(Ambiguous):  # reading it as a prompt says what to do about that
            fingerprint = read_tokens(order.prompt, name=called).origin.fingerprint
            if fingerprint and not self._fits(name, fingerprint):
                raise GIRError(
                    f"{called} holds the codes of another codec than {Path(name).name}'s. "
                    f"Under {option('prompt')}, give the speaker's audio instead, which suits any model."
                )


def _without_folders(message: str, order: Order) -> str:
    for path in order.files:
        message = message.replace(f"{path.absolute().parent}{os.sep}", "")
    return message


@contextmanager
def _collecting_warnings() -> Iterator[list[logging.LogRecord]]:
    """A warning, such as that a file was cut short, is the visitor's to see."""
    handler = BufferingHandler(capacity=1000)
    handler.setLevel(logging.WARNING)
    handler.addFilter(lambda record: not record.name.startswith("gir_hf.demo"))  # of other visitors' models
    logger = logging.getLogger("gir_hf")
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def write_demo(output: Path, model: str | None = None) -> str:
    """Write the first example's files into `output`, and describe them. By default it tries `mimi`, then `pocket`."""
    service = Service([model] if model else [])
    service.start(patience=math.inf)
    result = service.example(PROMPTED_SPEECH)
    for name, data in result.files.values():
        with atomic(output / name) as scratch:
            scratch.write_bytes(data)
    words = [f"Speech, restored by {result.model}.", result.verdict, *result.warnings, *result.notes]
    files = [str(output / result.files[sound][0]) for sound in result.heard]
    return "\n".join([*words, "", as_text(result.table), "", "Listen to:", *files])
