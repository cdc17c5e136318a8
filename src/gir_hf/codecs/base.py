"""The interface that every codec adapter fills in."""

import copy
import math
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ClassVar, Self, Unpack, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from transformers import PreTrainedModel

from gir_hf.audio import as_waveform, read_audio, resample
from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import check_codes
from gir_hf.core.devices import as_dtype, fit_convolutions_to, has_fast_bf16, true_fp32
from gir_hf.core.files import PathLike, read_json, write_json
from gir_hf.core.locations import HubOptions, no_transformers_bars
from gir_hf.core.windows import Grid, Stage, Windowed, run_whole

SAMPLES_PER_CHUNK = 1 << 17
ADAPTER_KEY = "gir_adapter"  # where a saved codec's config.json names its adapter
# bf16 moves a number by at most 2**-8 of itself, and Mimi's vectors are quotients of two numbers.
MOST_ROUNDING = 2**-7


def in_precision(function: Callable[..., Tensor], dtype: torch.dtype = torch.float32) -> Callable[..., Tensor]:
    """Make a function take and give fp32, and compute in `dtype` whatever the caller's autocast."""
    reduced = dtype if dtype in (torch.bfloat16, torch.float16) else None  # around int8 weights, it is fp32

    def run(piece: Tensor, *others: object) -> Tensor:
        with torch.autocast(piece.device.type, reduced, enabled=reduced is not None):
            result = function(piece.float(), *others)
        return result.float() if result.is_floating_point() else result

    return run


def _same_but_for_rounding(first: Codebooks, second: Codebooks) -> bool:
    """Whether the codebooks that both have hold the same vectors, up to half precision."""
    if (first.size, first.dim, first.latent_size) != (second.size, second.dim, second.latent_size):
        return False
    pairs = zip(first.vectors.float().cpu(), second.vectors.float().cpu(), strict=False)
    are_close = all((one - other).norm() <= MOST_ROUNDING * one.norm() for one, other in pairs)
    return are_close and first.distance == second.distance


class Codec(nn.Module):
    """A frozen neural codec. Open one with `from_pretrained` or `wrap`.

    It stays in eval mode and keeps its weights in fp32, whatever is done to a parent module. An adapter is a
    subclass that sets `network_class`, and gives `encode_frames` and `decode_latent`: see docs/codecs.md.

    Example:

    ```python
    >>> import torch
    >>> from gir_hf import Codec
    >>> codec = Codec.from_pretrained("pocket")
    >>> codes = codec.encode(torch.zeros(1, 16_000))
    >>> waveform = codec.decode(codes)
    ```
    """

    network_class: ClassVar[type[PreTrainedModel]]
    usual_codebooks: ClassVar[int | None] = None  # how many to tokenise unless told; None is all
    encodes_in_exact_chunks: ClassVar[bool] = True  # False if the encoder sees the whole clip
    requantizes_as_encoder: ClassVar[bool] = False  # True if its input projections can read the decoder's input
    has_int8_decoder: ClassVar[bool] = False

    def __init__(
        self,
        network: PreTrainedModel,
        codebooks: Codebooks,
        *,
        sampling_rate: int,
        hop: int,
        context: tuple[int, int],
    ) -> None:
        super().__init__()
        self.network = network
        self.codebooks = codebooks
        self.sampling_rate = sampling_rate
        self.hop = hop  # samples a frame
        self.context = context  # how many frames back and ahead the encoder or the decoder sees
        self.name: str | None = None  # what `from_pretrained` opens it by
        self.revision: str | None = None
        self.decoder_dtype = torch.float32  # of the arithmetic in `decode` and `decoder`
        self._fingerprints = TensorCache[str]()
        self.requires_grad_(False).eval()
        fit_convolutions_to(self.device, network)

    @classmethod
    def from_pretrained(
        cls,
        name: PathLike,
        *,
        adapter: str | None = None,
        dtype: str | torch.dtype | None = None,
        torch_dtype: str | torch.dtype | None = None,
        **hub: Unpack[HubOptions],
    ) -> "Codec":
        """Open a codec. Called on a subclass, it opens the codec with that adapter.

        Args:
            name (`str` or `os.PathLike`):
                `mimi`, `pocket`, a Hub id, a folder, or descript-audio-codec's `weights.pth`.
            adapter (`str`, *optional*):
                The class name of a registered adapter. The default is the one that the codec was
                saved with, or else the one for its model type.
            dtype (`str` or `torch.dtype`, *optional*, defaults to `"fp32"`):
                The decoder's precision: `"fp32"`, `"bf16"`, `"fp16"`, or for Mimi `"int8"`.
                Encoding is always in fp32, so that it gives the same codes.
            torch_dtype (`str` or `torch.dtype`, *optional*): The older name of `dtype`.
            **hub: `revision`, `token`, `cache_dir` and `local_files_only`, as in transformers.
        """
        from gir_hf.codecs.loading import load_codec

        chosen = adapter if cls is Codec else cls
        return load_codec(name, adapter=chosen, dtype=dtype or torch_dtype, hub=hub)

    @classmethod
    def wrap(cls, network: nn.Module) -> "Codec":
        """Adapt a live model, which is left as it is. Called on a subclass, it uses that adapter."""
        from gir_hf.codecs.loading import wrap_codec

        return wrap_codec(network, adapter=None if cls is Codec else cls)

    @no_transformers_bars()
    def save_pretrained(self, folder: PathLike) -> None:
        """Write the network, and the name of its adapter."""
        self.network.save_pretrained(folder)
        config_file = Path(folder) / "config.json"
        write_json(config_file, read_json(config_file) | {ADAPTER_KEY: self.adapter_name})

    def matched_to(self, codebooks: Codebooks) -> "Codec":
        """This codec under the fingerprint of `codebooks`, if it is theirs but for rounding or a count of quantisers.

        A model in bf16, or one built with fewer quantisers, has a fingerprint of its own. Any other stays as it is.
        """
        if codebooks.fingerprint == self.codebooks.fingerprint or not _same_but_for_rounding(self.codebooks, codebooks):
            return self
        longer = codebooks if codebooks.count >= self.codebooks.count else self.codebooks
        matched = copy.deepcopy(self, {id(self.network): self.network})
        matched.codebooks = longer.first(longer.count).to(self.device)
        matched.codebooks.fingerprint = codebooks.fingerprint
        return matched.eval()

    def decoding_in(self, dtype: str | torch.dtype) -> "Codec":
        """This codec with its decoder in bf16 or int8, if that is asked for by name and gains on its device."""
        wanted = None if dtype == "auto" else as_dtype(dtype)
        gains = {torch.bfloat16: has_fast_bf16(self.device), torch.int8: self.has_int8_decoder}
        if wanted is None or not gains.get(wanted):
            return self
        rounded = copy.copy(self)  # the same weights, and its other users stay exact
        rounded.decoder_dtype = wanted
        return rounded

    def fingerprint_of(self, network: nn.Module) -> str:
        """A live model's fingerprint, which is ours if it is this codec. It is kept until its weights change."""

        def compute() -> str:
            return Codec.wrap(network).matched_to(self.codebooks).codebooks.fingerprint

        return self._fingerprints.get(weakref.ref(network), [*network.parameters(), *network.buffers()], compute)

    def train(self, mode: bool = True) -> Self:
        """Stay in eval mode."""
        return super().train(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device, but not a cast: rounded codebooks give other codes."""

        def move_only(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        super()._apply(move_only, recurse)
        fit_convolutions_to(self.device, self.network)
        return self

    @property
    def adapter_name(self) -> str:
        """The adapter's class name, which a checkpoint records."""
        return type(self).__name__

    @property
    def family(self) -> str:
        """The network's model type in transformers, such as `dac` or `mimi`."""
        return self.network.config.model_type

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.codebooks.vectors.device

    @property
    def frame_rate(self) -> float:
        """Frames a second."""
        return self.sampling_rate / self.hop

    @property
    def default_codebooks(self) -> int:
        """How many codebooks `encode` gives unless told."""
        return min(self.usual_codebooks or self.codebooks.count, self.codebooks.count)

    @torch.no_grad()
    def encode(
        self,
        waveform: Tensor | ArrayLike | PathLike,
        *,
        num_codebooks: int | None = None,
        sampling_rate: int | None = None,
    ) -> Tensor:
        """Turn sound of any length into codes. The last frame is filled with zeros.

        Args:
            waveform (`torch.Tensor` or `numpy.ndarray` of shape `(batch, samples)`, or a path):
                The sound, or an audio file, whose channels are the batch. `(samples,)` works too.
            num_codebooks (`int`, *optional*): How many to give, from the first.
            sampling_rate (`int`, *optional*): The array's rate, if it is not the codec's.

        Returns:
            `torch.LongTensor` of shape `(batch, codebooks, frames)`, on the codec's device.
        """
        count = self.default_codebooks if num_codebooks is None else num_codebooks
        self.codebooks.check_count(count)
        rate = self.sampling_rate if sampling_rate is None else sampling_rate
        audio = read_audio(waveform, "The audio")
        sound, rate = audio or (as_waveform(cast(ArrayLike, waveform), rate, is_batch=True), rate)
        samples = torch.from_numpy(resample(sound, rate, self.sampling_rate)).to(self.device)
        with true_fp32(self.device):
            return run_whole(self.encoder(count), samples.split(SAMPLES_PER_CHUNK, dim=-1))

    @torch.no_grad()
    def decode(self, codes: Tensor | ArrayLike) -> Tensor:
        """The plain decode: play the codes as they are, with nothing predicted.

        Args:
            codes (`torch.Tensor` or `numpy.ndarray` of shape `(batch, codebooks, frames)`):
                The first few codebooks, or all of them.

        Returns:
            `torch.FloatTensor` of shape `(batch, frames * hop)`, on the codec's device.
        """
        checked = check_codes(codes, size=self.codebooks.size, most=self.codebooks.count)
        pieces = torch.from_numpy(checked).to(self.device).split(self._step(None), dim=-1)
        with true_fp32(self.device):
            return run_whole(self.decoder(), map(self.codebooks.latent, pieces))

    def requantize(self, latent: Tensor, given_codes: Tensor, count: int) -> Tensor:
        """The (batch, count, frames) codes that stand for a latent, of which the first are `given_codes`."""
        given_codes = given_codes.to(latent.device, torch.long)
        with true_fp32(latent.device):
            return self.codebooks.requantize(latent, given_codes, count, as_encoder=self.requantizes_as_encoder)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        """(batch, frames * hop) -> (batch, count, frames), in one piece. Every adapter gives this."""
        raise NotImplementedError

    def decode_latent(self, latent: Tensor) -> Tensor:
        """(batch, latent, frames) -> (batch, frames * hop), whole, with gradients. Every adapter gives this."""
        raise NotImplementedError

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        """A stage that takes (batch, samples) and gives (batch, count, frames), `step` frames at a time."""
        encode = in_precision(lambda piece: self.encode_frames(piece, count))
        return Windowed(encode, self._grid(step), takes=self.hop)

    def decoder(self, *, step: int | None = None) -> Stage:
        """A stage that takes (batch, latent, frames) and gives (batch, samples), `step` frames at a time."""
        return Windowed(in_precision(self.decode_latent, self.decoder_dtype), self._grid(step), gives=self.hop)

    def push_together(self, decoders: Sequence[Stage], latents: Sequence[Tensor]) -> list[list[Tensor]]:
        """Push a latent into each of this codec's decoders. An adapter may let them share the work."""
        return [decoder.push(latent) for decoder, latent in zip(decoders, latents, strict=True)]

    def delay(self, step: int) -> int:
        """How many frames `decoder(step=step)` holds back when it is fed whole steps. A causal one holds none."""
        return math.ceil(self.context[1] / step) * step

    def _step(self, step: int | None) -> int:
        return step or max(1, SAMPLES_PER_CHUNK // self.hop)

    def _grid(self, step: int | None) -> Grid:
        frames_back, frames_ahead = self.context
        return Grid(frames_back, self._step(step), frames_ahead, eager=True)
