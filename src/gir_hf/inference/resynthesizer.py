"""A model and its codec, from sound to codes and back."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from gir_hf.audio import as_waveform, limit_blocks, resample_blocks
from gir_hf.codecs.base import SAMPLES_PER_CHUNK, Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import check_codes
from gir_hf.core.devices import pick_device, pick_dtype
from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike, atomic, is_vacant
from gir_hf.core.locations import HubOptions, for_other_repository, locate_model
from gir_hf.core.windows import Chain, Grid, Stage, Windowed, run, run_whole
from gir_hf.inference.streaming import Stream
from gir_hf.models.auto import load_model
from gir_hf.models.base import FRAMES_PER_PASS, ResynthesisModel
from gir_hf.tokens.layouts import from_generator

CODEC_FOLDER = "codec"


@dataclass(frozen=True)
class Plan:
    """How to restore: the codebooks given, the total with the predicted ones, and the decoding."""

    given: int
    count: int
    decoding: str
    seed: int | None = None


def encode_blocks(codec: Codec, blocks: Iterable[np.ndarray], rate: int, count: int) -> Tensor:
    """Blocks of (channels, samples) at any rate -> (channels, count, frames)."""
    resampled = resample_blocks(blocks, rate, codec.sampling_rate)
    pieces = (torch.from_numpy(np.ascontiguousarray(block)).to(codec.device) for block in resampled)
    with torch.no_grad():
        return run_whole(codec.encoder(count), pieces).cpu()


def codec_for(model: ResynthesisModel, folder: Path, codec: PathLike | Codec | None, hub: HubOptions) -> Codec:
    """The codec that was asked for, else the one that the checkpoint names or holds."""
    if isinstance(codec, Codec):
        return codec
    if codec is None and model.config.codec is None and (folder / CODEC_FOLDER).is_dir():
        codec = folder / CODEC_FOLDER
    source, revision = (codec, None) if codec else (model.config.codec, model.config.codec_revision)
    if source is None:
        raise GIRError("This model does not say where its codec is. Give --codec (codec= in Python).")
    return Codec.from_pretrained(source, **for_other_repository(hub, revision))


class Resynthesizer(nn.Module):
    """Codes are (batch, codebooks, frames), and waveforms (channels, samples). Results are on the CPU.

    `num_codebooks` counts the given and the predicted codebooks together. With neither it nor `decoding`,
    the checkpoint's own choice for that number of given codebooks applies.
    """

    def __init__(
        self, model: ResynthesisModel, codec: Codec, *, device: str | torch.device = "auto", dtype: Any = "auto"
    ) -> None:
        super().__init__()
        check_same_codec(
            (f"the model for {model.config.codec}", model.codebooks.fingerprint),
            (f"the codec {codec.name or 'given'}", codec.codebooks.fingerprint),
        )
        self.model, self.codec = model, codec
        self.to(pick_device(device)).eval()
        self.dtype = pick_dtype(dtype, model.device, model.config.hidden_size)
        model.set_precision(self.dtype)

    @classmethod
    def from_pretrained(
        cls,
        name: PathLike = "pocket",
        *,
        codec: PathLike | Codec | None = None,
        device: str | torch.device = "auto",
        dtype: Any = "auto",
        **hub: Unpack[HubOptions],
    ) -> Self:
        """Open a bundled name, a folder or a Hub id. `codec` says where the codec is, if it has moved."""
        folder = locate_model(name, **hub)
        model = load_model(folder)
        return cls(model, codec_for(model, folder, codec, hub), device=device, dtype=dtype)

    def save_pretrained(self, folder: PathLike) -> None:
        """Write a new folder that opens anywhere. A codec that is neither bundled nor on the Hub goes with it."""
        if not is_vacant(Path(folder)):
            raise GIRError(f"{folder} is not empty. Choose a new folder.")
        config, name = self.model.config, self.codec.name
        portable = name is not None and not Path(name).is_absolute()
        config.codec, config.codec_revision = (name, self.codec.revision) if portable else (None, None)
        with atomic(Path(folder)) as scratch:
            self.model.save_pretrained(scratch)
            if not portable:
                self.codec.save_pretrained(scratch / CODEC_FOLDER)

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool = False,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str | None = None,
    ) -> str:
        """Upload the model, its codec or a pinned reference to it, and a card. Returns the commit's address."""
        from gir_hf.hub.publishing import Destination, publish_model

        destination = Destination(repo_id, private, token, revision, message=commit_message)
        return publish_model(
            self, destination, records=Path(self.model.name_or_path) if self.model.name_or_path else None
        )

    def train(self, mode: bool = True) -> Self:
        return super().train(False)  # to train the model, call .model.train()

    @property
    def sampling_rate(self) -> int:
        return self.codec.sampling_rate

    @property
    def num_codebooks(self) -> int:
        return self.model.codebooks.count

    def _plan(
        self, given: int, num_codebooks: int | None = None, decoding: str | None = None, seed: int | None = None
    ) -> Plan:
        stored = (self.model.config.waveform_defaults or {}).get(str(given), {})
        decoding = decoding or stored.get("decoding", "nearest")
        if num_codebooks is None:  # the stored count was chosen for the stored decoding
            num_codebooks = stored["num_codebooks"] if decoding == stored.get("decoding") else self.num_codebooks
        self.model.check_request(given, num_codebooks, decoding)
        return Plan(given, num_codebooks, decoding, seed)

    def _options(self, plan: Plan) -> dict[str, Any]:
        """The keywords of the model's `complete`."""
        generator = None if plan.seed is None else torch.Generator(self.model.device).manual_seed(plan.seed)
        return {"num_codebooks": plan.count, "decoding": plan.decoding, "generator": generator}

    @property
    def _passes(self) -> Grid:
        """As many of the model's windows at a time as it runs together."""
        return self.model.grid.grouped(self.model.windows_per_pass)

    def _predictor(self, plan: Plan, grid: Grid | None = None) -> Stage:
        """Codes in, the decoder's latent out."""
        options = self._options(plan)

        def predict(codes: Tensor) -> Tensor:
            return self._latent(codes, self.model.complete(codes, **options).vectors)

        return Windowed(predict, grid or self._passes)

    def _latent(self, codes: Tensor, vectors: Tensor) -> Tensor:
        return self.codec.codebooks.latent(codes) + self.model.added_latent(vectors, codes.shape[1])

    def _checked(self, codes: Any, mask: np.ndarray | None = None) -> Tensor:
        return torch.from_numpy(check_codes(codes, size=self.model.codebooks.size, most=self.num_codebooks, mask=mask))

    @torch.no_grad()
    def _restore(self, codes: Tensor, plan: Plan) -> Iterator[Tensor]:
        """The waveform piece by piece, in memory that does not grow with the length."""
        pieces = (piece.to(self.model.device) for piece in codes.split(FRAMES_PER_PASS, dim=-1))
        for piece in run(Chain(self._predictor(plan), self.codec.decoder()), pieces):
            yield piece.cpu()

    @torch.no_grad()
    def _generate(self, codes: Tensor, plan: Plan) -> Iterator[Tensor]:
        """All the codebooks, piece by piece."""
        options = self._options(plan)

        def complete(window: Tensor) -> Tensor:
            return torch.cat([window, self.model.complete(window, **options).codes.to(window)], dim=1)

        yield from run(Windowed(complete, self._passes), codes.split(FRAMES_PER_PASS, -1))

    def _restore_together(self, clips: list[Tensor], plan: Plan) -> list[Tensor]:
        """Short (codebooks, frames) clips: the model takes them as one batch, and the codec one by one."""
        codes = pad_sequence([clip.T for clip in clips], batch_first=True).mT.to(self.model.device)
        mask = pad_sequence([torch.ones(clip.shape[1]) for clip in clips], batch_first=True)
        options = self._options(plan)
        with torch.no_grad():
            vectors = self.model.complete(codes, mask, **options).vectors
            ends = [(slice(i, i + 1), slice(None), slice(clip.shape[1])) for i, clip in enumerate(clips)]
            return [run_whole(self.codec.decoder(), [self._latent(codes[e], vectors[e])])[0].cpu() for e in ends]

    def encode(self, waveform: Any, *, sampling_rate: int, keep: int | None = None) -> Tensor:
        """A waveform -> (channels, codebooks, frames): all the model's codebooks, or the first `keep`."""
        keep = self.num_codebooks if keep is None else self.model.codebooks.first(keep).count
        samples = as_waveform(waveform, sampling_rate)
        blocks = (samples[:, i : i + SAMPLES_PER_CHUNK] for i in range(0, samples.shape[1], SAMPLES_PER_CHUNK))
        return encode_blocks(self.codec, blocks, sampling_rate, keep)

    def decode(
        self,
        codes: Any,
        *,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        attention_mask: Any = None,
        layout: str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Predict the missing codebooks and decode: (batch, frames * hop) at `sampling_rate`.

        `attention_mask` marks each clip's real frames, and `layout` names the generator whose raw output this is.
        Clips that end early are filled with silence.
        """
        if layout is not None:
            found = from_generator(codes, layout, size=self.model.codebooks.size)
            clips = [self._checked(channel)[0] for clip in found for channel in clip]
        elif attention_mask is not None:
            checked, mask = self.model._checked(codes, attention_mask)
            clips = [clip[:, :length] for clip, length in zip(checked, mask.sum(1).tolist(), strict=True)]
        else:
            checked = self._checked(codes)
            return torch.cat(
                list(self._restore(checked, self._plan(checked.shape[1], num_codebooks, decoding, seed))), 1
            )
        audio = pad_sequence(
            self._restore_together(clips, self._plan(len(clips[0]), num_codebooks, decoding, seed)), True
        )
        return audio if layout else nn.functional.pad(audio, (0, checked.shape[2] * self.codec.hop - audio.shape[1]))

    def resynthesize(
        self,
        waveform: Any,
        *,
        sampling_rate: int,
        keep: int = 1,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Encode, keep the first codebooks, and restore: (channels, samples) at the same rate and length."""
        samples, plan = as_waveform(waveform, sampling_rate), self._plan(keep, num_codebooks, decoding, seed)
        pieces = (p.numpy() for p in self._restore(self.encode(samples, sampling_rate=sampling_rate, keep=keep), plan))
        blocks = limit_blocks(resample_blocks(pieces, self.sampling_rate, sampling_rate), samples.shape[1])
        return torch.from_numpy(np.concatenate(list(blocks), axis=1))

    def stream(
        self,
        *,
        look_ahead: float = 0.32,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        layout: str | None = None,
        seed: int | None = None,
    ) -> Stream:
        """Restore live. A frame's sound comes out once at most `look_ahead` seconds of later frames have arrived."""

        def start(given: int, grid: Grid) -> Stage:
            predictor = self._predictor(self._plan(given, num_codebooks, decoding, seed), grid)
            return Chain(predictor, self.codec.decoder(step=grid.step))

        return Stream(start, self.model, self.codec, look_ahead, layout)
