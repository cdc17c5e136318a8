"""A streamer for transformers' `generate(streamer=...)` that yields sound."""

from collections.abc import Iterator
from queue import Empty, Queue

from torch import Tensor
from transformers.generation.streamers import BaseStreamer

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.generators.attaching import hooks_for
from gir_hf.inference.generators.base import Generator
from gir_hf.inference.streaming import Stream
from gir_hf.tokens.layouts import Layout, find_layout


def streamed_layout(source: Generator | Layout | str, codec: Codec) -> Layout:
    """The layout of what a generator hands to its streamer, or the layout that was named."""
    if isinstance(source, str | Layout):
        return find_layout(source)
    name = hooks_for(source, codec).streamed_layout
    if name is None:
        raise GIRError(
            f"A {type(source).__name__} does not hand its audio codes to a streamer. "
            "Use attach, or push its codes into stream yourself."
        )
    return find_layout(name)


class AudioStreamer(BaseStreamer):
    """Takes a generator's steps, and yields their sound. `Resynthesizer.streamer` makes it.

    It serves one call of `generate`, for one item. Restoring happens in the thread that iterates,
    so the generator never waits for it.

    Args:
        stream (`Stream`): A new stream that reads `layout`.
        layout (`Layout`): How the generator arranges its steps.
        timeout (`float`, *optional*): Seconds to wait for a step, in case `generate` has failed.

    Example:

    ```python
    >>> streamer = gir.streamer("csm", keep=4)  # doctest: +SKIP
    >>> Thread(target=csm.generate, kwargs={**inputs, "streamer": streamer}).start()  # doctest: +SKIP
    >>> for sound in streamer:  # doctest: +SKIP
    ...     play(sound)
    ```
    """

    def __init__(self, stream: Stream, layout: Layout, timeout: float | None = None) -> None:
        self._stream = stream
        self._layout = layout
        self._timeout = timeout
        self._steps: Queue[Tensor | None] = Queue()
        self._has_seen_prompt = False
        self._has_ended = False

    def put(self, value: Tensor) -> None:
        """Take what `generate` hands over: first its prompt, which is not played, then each step.

        Args:
            value (`torch.LongTensor` of shape `(rows,)` or `(1, rows)`): One step.

        Example:

        ```python
        >>> streamer.put(torch.tensor([17, 903]))  # doctest: +SKIP
        ```
        """
        if self._has_ended:
            raise GIRError("This streamer has served a call of generate. Make another with .streamer().")
        if not self._has_seen_prompt:
            self._has_seen_prompt = True
        elif value.numel() > self._layout.max_rows or (value.ndim > 1 and len(value) > 1):
            self.end()
            raise GIRError("A streamer takes one item, since each ends at its own time. Generate one by one.")
        else:
            self._steps.put(value.detach().cpu().flatten().clone())

    def end(self) -> None:
        """Take the word that `generate` has finished.

        Example:

        ```python
        >>> streamer.end()  # doctest: +SKIP
        ```
        """
        self._has_ended = True
        self._steps.put(None)

    def _next_step(self) -> Tensor | None:
        try:
            return self._steps.get(timeout=self._timeout)
        except Empty:
            raise GIRError(
                f"The generator gave no step for {self._timeout} s. See whether generate has "
                f"failed, or raise {option('timeout')}."
            ) from None

    def __iter__(self) -> Iterator[Tensor]:
        """Yield each `(channels, samples)` piece of sound as soon as it is ready."""
        while (step := self._next_step()) is not None:
            sound = self._stream.push(step[None] if self._layout.time_first else step[:, None])
            if sound.numel():
                yield sound
        self._steps.put(None)  # so that iterating again ends, rather than waits
        sound = self._stream.flush()
        if sound.numel():
            yield sound
