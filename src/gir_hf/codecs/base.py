"""The interface that every codec adapter fills in."""

from pathlib import Path
from typing import Any, ClassVar, Self, Unpack

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import check_codes
from gir_hf.core.files import PathLike
from gir_hf.core.locations import HubOptions
from gir_hf.core.quiet import no_transformers_bars
from gir_hf.core.windows import Grid, Stage, Windowed, run_whole

SAMPLES_PER_CHUNK = 1 << 17


class Codec(nn.Module):
    """A frozen neural codec.

    An adapter sets the class attributes, passes its geometry to `__init__`, and gives `encode_frames` and
    `decode_latent`. If overlapping chunks cannot reproduce the whole, it overrides `encoder` and `decoder` too.
    """

    network_class: ClassVar[type[PreTrainedModel]]
    usual_codebooks: ClassVar[int | None] = None  # how many to tokenise unless told; None means all

    def __init__(
        self, network: Any, codebooks: Codebooks, *, sampling_rate: int, hop: int, context: tuple[int, int]
    ) -> None:
        """`context` is how many frames back and ahead the encoder or the decoder can see."""
        super().__init__()
        self.network, self.codebooks = network, codebooks
        self.sampling_rate, self.hop, self.context = sampling_rate, hop, context
        self.name: str | None = None  # what `from_pretrained` opens it by
        self.revision: str | None = None
        self.requires_grad_(False).eval()

    @staticmethod
    @no_transformers_bars()
    def from_pretrained(name: PathLike, **hub: Unpack[HubOptions]) -> "Codec":
        """Open `pocket`, a Hub id, a folder, or descript-audio-codec's weights.pth."""
        from gir_hf.codecs.loading import load_codec

        return load_codec(name, **hub)

    @staticmethod
    def wrap(network: nn.Module) -> "Codec":
        """Adapt a live `DacModel`, `MimiModel`, `EncodecModel` or `dac.DAC`."""
        from gir_hf.codecs.loading import wrap_codec

        return wrap_codec(network)

    @no_transformers_bars()
    def save_pretrained(self, folder: Path) -> None:
        self.network.save_pretrained(folder)

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    @property
    def device(self) -> torch.device:
        return self.codebooks.vectors.device

    @property
    def frame_rate(self) -> float:
        return self.sampling_rate / self.hop

    @property
    def default_codebooks(self) -> int:
        return min(self.usual_codebooks or self.codebooks.count, self.codebooks.count)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        """(batch, frames * hop) -> (batch, count, frames), in one piece."""
        raise NotImplementedError

    def decode_latent(self, latent: Tensor) -> Tensor:
        """(batch, latent, frames) -> (batch, frames * hop), in one piece. Gradients pass through."""
        raise NotImplementedError

    def _step(self, step: int | None) -> int:
        return step or max(1, SAMPLES_PER_CHUNK // self.hop)

    def _grid(self, step: int | None) -> Grid:
        return Grid(self.context[0], self._step(step), self.context[1], eager=True)

    def delay(self, step: int) -> int:
        """How many frames `decoder(step=step)` holds back when it is fed whole steps."""
        return -(-self.context[1] // step) * step

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        """Samples in, codes out, `step` frames at a time."""
        return Windowed(lambda piece: self.encode_frames(piece, count), self._grid(step), takes=self.hop)

    def decoder(self, *, step: int | None = None) -> Stage:
        """Latents in, samples out, `step` frames at a time."""
        return Windowed(self.decode_latent, self._grid(step), gives=self.hop)

    @torch.no_grad()
    def encode(self, waveform: Tensor, *, num_codebooks: int | None = None) -> Tensor:
        """(batch, samples) at the codec's rate -> (batch, codebooks, frames). The last frame is filled with zeros."""
        count = self.default_codebooks if num_codebooks is None else self.codebooks.first(num_codebooks).count
        return run_whole(self.encoder(count), waveform.to(self.device, torch.float32).split(SAMPLES_PER_CHUNK, -1))

    @torch.no_grad()
    def decode(self, codes: Any) -> Tensor:
        """The plain decode: (batch, codebooks, frames) -> (batch, frames * hop)."""
        checked = torch.from_numpy(check_codes(codes, size=self.codebooks.size, most=self.codebooks.count))
        pieces = checked.to(self.device).split(self._step(None), dim=-1)
        return run_whole(self.decoder(), map(self.codebooks.latent, pieces))
