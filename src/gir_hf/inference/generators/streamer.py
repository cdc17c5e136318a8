"""A streamer for transformers' `generate(streamer=...)` that yields sound."""

import math
import sys
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from queue import Empty, Queue
from types import FrameType
from typing import Any, NamedTuple

from torch import Tensor
from transformers import Pipeline
from transformers.generation.streamers import BaseStreamer

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.generators.attaching import Block, block_of, open_blocks, patched
from gir_hf.inference.generators.hooks import Generator, Hook, find_generator, plug_for
from gir_hf.inference.streaming import Stream
from gir_hf.tokens.layouts import Layout, find_layout

SECONDS_BETWEEN_LOOKS = 0.1  # at whether `generate` still runs


class Source(NamedTuple):
    """What a streamer listens to."""

    layout: Layout
    model: object  # whose `generate` will feed it, as far as we know
    block: Block | None  # the `attach` that it was made in


def find_source(source: Generator | Layout | str, layout: Layout | str | None, codec: Codec) -> Source:
    """Settle the first arguments of `Resynthesizer.streamer`."""
    if isinstance(source, str | Layout):
        found = find_layout(source)
        block = next((block for block in open_blocks() if block.plug.streamed_layout == found.name), None)
        return Source(found, block and block.plug.generator, block)
    model = source.model if isinstance(source, Pipeline) else source
    if layout is not None and find_generator(source) is None:
        return find_source(layout, None, codec)._replace(model=model)
    plug = plug_for(source, codec)
    if plug.streamed_layout is None:
        raise GIRError(
            f"A {type(plug.generator).__name__} does not hand its audio codes to a streamer. "
            "Use attach, or push its codes into stream yourself."
        )
    model = plug.generator if hasattr(plug.generator, "generate") else model
    return Source(find_layout(layout or plug.streamed_layout), model, block_of(plug.generator))


def _generate(stock: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Stands in for a model's `generate`. Each of our streamers runs the call that it is given to."""
    streamer = options.get("streamer")
    if isinstance(streamer, AudioStreamer):
        return streamer._serve(lambda: stock(*arguments, **options))
    return stock(*arguments, **options)


def _has_finished(call: FrameType) -> bool:
    """Python refuses to clear the frame of a call that still runs."""
    with suppress(RuntimeError):
        call.clear()
        return True
    return False


class AudioStreamer(BaseStreamer):
    """Takes a generator's steps, and yields their sound. [`Resynthesizer.streamer`] makes it.

    It serves one call of `generate`, for one item. Restoring happens in the thread that iterates, so the generator
    never waits for it. If `generate` fails, so does the iteration.

    Example:

    ```python
    >>> streamer = gir.streamer(csm, keep=4)  # doctest: +SKIP
    >>> Thread(target=csm.generate, kwargs={**inputs, "streamer": streamer}).start()  # doctest: +SKIP
    >>> for sound in streamer:  # doctest: +SKIP
    ...     play(sound)
    ```
    """

    def __init__(self, stream: Stream, source: Source, timeout: float | None = None) -> None:
        self._stream = stream
        self._source = source
        self._timeout = math.inf if timeout is None else timeout
        self._steps: Queue[Tensor | BaseException | None] = Queue()  # None is the end
        self._call: FrameType | None = None  # of the `generate` that feeds us
        self._is_served = False  # whether that runs in `_serve`, which knows its error
        self._has_seen_prompt = False
        self._has_ended = False
        patch = ExitStack()
        if hasattr(source.model, "generate"):
            patch.enter_context(patched(Hook(source.model, "generate", _generate, is_shared=True)))
        self._remove_patch = weakref.finalize(self, patch.close)  # also if the streamer is never used

    def _serve(self, generate: Callable[[], Any]) -> Any:
        """Generate within the block that we were made in, and pass a failure on to the reader."""
        self._is_served = True
        block = self._source.block
        try:
            with block.entered() if block else nullcontext():
                return generate()
        except BaseException as error:
            self._finish(error)
            raise
        finally:
            self._remove_patch()

    def _finish(self, error: BaseException | None) -> None:
        if not self._has_ended:
            self._has_ended = True
            self._steps.put(error)
            self._call = None

    def put(self, value: Tensor) -> None:
        """Take what `generate` hands over: first its prompt, which is not played, then each step."""
        layout = self._source.layout
        if self._has_ended:
            raise GIRError("This streamer has served a call of generate. Make another with .streamer().")
        if not self._has_seen_prompt:
            self._has_seen_prompt = True
            callers = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
            self._call = next((frame for frame in callers if frame.f_code.co_name == "generate"), None)
        elif len(value) > (layout.max_rows if value.ndim == 1 else 1):
            error = GIRError("A streamer takes one item, since each ends at its own time. Generate one by one.")
            self._finish(error)
            raise error
        else:
            self._steps.put(value.detach().cpu().flatten().clone())

    def end(self) -> None:
        """Take the word that `generate` has finished."""
        self._finish(None)

    def _next_step(self) -> Tensor | BaseException | None:
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            with suppress(Empty):
                return self._steps.get(timeout=min(SECONDS_BETWEEN_LOOKS, self._timeout))
            call = self._call
            if call is not None and not self._is_served and _has_finished(call):
                self._finish(GIRError("generate failed in its own thread. Give streamer the model to get its error."))
        raise GIRError(f"The generator gave no step for {self._timeout} s. Start it, or raise {option('timeout')}.")

    def __iter__(self) -> Iterator[Tensor]:
        """Yield each `(channels, samples)` piece of sound as soon as it is ready."""
        layout = self._source.layout
        while isinstance(step := self._next_step(), Tensor):
            sound = self._stream.push(step[None] if layout.time_first or layout.interleaved else step[:, None])
            if sound.numel():
                yield sound
        self._steps.put(step)  # so that iterating again ends the same way, rather than waits
        if step is not None:
            raise step
        sound = self._stream.flush()
        if sound.numel():
            yield sound
