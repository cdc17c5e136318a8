"""What every method shares: geometry, input checks, windows, loading."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedModel
from transformers import initialization as init
from transformers.utils import ModelOutput

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import as_integers, check_codes
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import PathLike, read_json
from gir_hf.core.locations import HubOptions, locate_model
from gir_hf.core.quiet import no_transformers_bars
from gir_hf.core.windows import Grid
from gir_hf.models.configuration import ResynthesisConfig

Gather = Callable[[Tensor], Tensor]  # joins every process's tensor along the batch axis
FRAMES_PER_PASS = 1024  # windows are batched up to this many frames


@dataclass
class ResynthesisOutput(ModelOutput):
    """`predictions` is (batch, targets, frames, width), in the space of the model's own target."""

    loss: Tensor | None = None
    predictions: Tensor | None = None


class Completion(NamedTuple):
    """The predicted codebooks alone. Under soft decoding, `vectors` lie between the codebook's rows."""

    codes: Tensor  # (batch, predicted, frames)
    vectors: Tensor  # (batch, predicted, frames, dim)


def no_gather(tensor: Tensor) -> Tensor:
    return tensor


def masked_mean(losses: Tensor, mask: Tensor, gather: Gather) -> Tensor:
    """The mean of (batch, targets, frames) losses over every process's real frames."""
    return gather(losses.mean(1))[gather(mask)].mean()


def draw(logits: Tensor, generator: torch.Generator | None) -> Tensor:
    """One sample from each distribution on the last axis."""
    chance = torch.rand(*logits.shape[:-1], 1, generator=generator, device=logits.device)
    return torch.searchsorted(logits.float().softmax(-1).cumsum(-1), chance)[..., 0].clamp(max=logits.shape[-1] - 1)


class ResynthesisModel(PreTrainedModel):
    """A subclass gives `_loss`, for training, and `_complete`, for one batch of windows."""

    config: ResynthesisConfig
    main_input_name = "audio_codes"
    supports_gradient_checkpointing = True
    _keep_in_fp32_modules_strict: ClassVar = ["codebooks"]

    def __init__(self, config: ResynthesisConfig) -> None:
        config.check()  # from_pretrained applies its overrides after the configuration's own check
        super().__init__(config)
        groups = config.projection_groups or list(range(config.num_codebooks))
        self.codebooks = Codebooks(
            torch.empty(config.num_codebooks, config.codebook_size, config.codebook_dim),
            in_weight=torch.empty(max(groups) + 1, config.codebook_dim, config.latent_size),
            out_weight=torch.empty(max(groups) + 1, config.latent_size, config.codebook_dim),
            groups=groups,
            distance=config.distance,
            fingerprint=config.codec_fingerprint or "(none: random codebooks)",
        )

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, Codebooks):  # until `for_codebooks` or a checkpoint brings real ones
            for buffer in module.buffers():
                init.normal_(buffer)
        else:
            super()._init_weights(module)

    @classmethod
    def for_codebooks(cls, codebooks: Codebooks, **settings: Any) -> Self:
        """A new model for a codec's geometry. `settings` are fields of the configuration."""
        geometry = {
            "num_codebooks": codebooks.count,
            "codebook_size": codebooks.size,
            "codebook_dim": codebooks.dim,
            "latent_size": codebooks.latent_size,
            "distance": codebooks.distance,
            "projection_groups": codebooks.groups,
            "codec_fingerprint": codebooks.fingerprint,
        }
        model = cls(cls.config_class(**({"codec": None} | settings | geometry)))
        model.codebooks.load_state_dict(codebooks.state_dict())
        return model

    @no_transformers_bars()
    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        super().save_pretrained(*args, **kwargs)

    @classmethod
    @no_transformers_bars()
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, *args: Any, **kwargs: Any) -> Any:
        """Open a bundled name, a folder or a Hub id, in fp32 unless `dtype` says otherwise."""
        name = pretrained_model_name_or_path
        hub: Any = {key: kwargs.pop(key) for key in HubOptions.__annotations__ if key in kwargs}
        folder = locate_model(name, subfolder=kwargs.pop("subfolder", ""), **hub)
        if (kind := read_json(folder / "config.json").get("model_type")) != cls.config_class.model_type:
            raise GIRError(f"{name} is a {kind!r} model, which {cls.__name__} cannot open. Use gir_hf.load_model.")
        wants_info = kwargs.pop("output_loading_info", False)
        kwargs = {"dtype": torch.float32, **kwargs, "use_safetensors": True}
        try:
            loaded: Any = super().from_pretrained(folder, *args, output_loading_info=True, **kwargs)
        except GIRError:
            raise
        except Exception as error:
            raise GIRError(f"{name} is damaged ({first_line(error)}). Copy or download it again.") from error
        model, info = loaded
        if info["missing_keys"]:
            raise GIRError(f"{name} lacks weights, such as {min(info['missing_keys'])}. Copy or download it again.")
        return loaded if wants_info else model

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """As `Resynthesizer.push_to_hub`: the stock method would leave out the codec and the card."""
        from gir_hf.inference.resynthesizer import Resynthesizer, codec_for

        codec = codec_for(self, Path(self.name_or_path), None, {"token": options.get("token")})
        return Resynthesizer(copy.deepcopy(self), codec, device="cpu").push_to_hub(repo_id, **options)

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest",)

    @property
    def grid(self) -> Grid:
        margin = self.config.window_margin
        return Grid(margin, self.config.window - 2 * margin, margin)

    @property
    def windows_per_pass(self) -> int:
        return max(1, FRAMES_PER_PASS // self.config.window)

    def digest(self) -> str:
        """Names these weights, so that a card shows only a report that was made with them."""
        total = hashlib.sha256()
        for _, parameter in sorted(self.named_parameters()):
            total.update(parameter.detach().cpu().half().numpy().tobytes())
        return total.hexdigest()[:16]

    def set_precision(self, dtype: str) -> None:
        """Choose the arithmetic of inference: `fp32`, `bf16` or `int8`. The weights stay as they are."""
        raise NotImplementedError

    def _loss(self, codes: Tensor, mask: Tensor, gather: Gather) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _complete(
        self, codes: Tensor, mask: Tensor, count: int, decoding: str, generator: torch.Generator | None
    ) -> Completion:
        raise NotImplementedError

    def _hard(self, codes: Tensor, start: int) -> Completion:
        rows = [self.codebooks.table(index)[row] for index, row in enumerate(codes.unbind(1), start)]
        return Completion(codes, torch.stack(rows, dim=1))

    def _checked(self, codes: Any, attention_mask: Any) -> tuple[Tensor, Tensor]:
        mask = None if attention_mask is None else torch.as_tensor(attention_mask).cpu().numpy().astype(bool)
        array = check_codes(codes, size=self.codebooks.size, most=self.codebooks.count, mask=mask)
        if mask is None:
            mask = np.ones(array.shape[::2], dtype=bool)
        if not mask[:, 0].all() or (mask[:, 1:] > mask[:, :-1]).any():
            raise GIRError("attention_mask must be ones, then zeros: pad on the right, and leave no clip empty.")
        return torch.from_numpy(array).to(self.device, torch.long), torch.from_numpy(mask).to(self.device)

    def check_request(self, given: int, count: int, decoding: str) -> None:
        if decoding not in self.decodings:
            raise GIRError(f"This model has no decoding {decoding!r}. Choose from: {', '.join(self.decodings)}.")
        if not given <= count <= self.codebooks.count:
            raise GIRError(
                f"{count} codebooks in all were asked for, with {given} given to a model of {self.codebooks.count}. "
                f"The count includes the given ones: choose {given} to {self.codebooks.count}, or give fewer (--keep)."
            )

    def forward(
        self,
        audio_codes: Tensor,
        attention_mask: Tensor | None = None,
        *,
        gather: Gather = no_gather,
    ) -> ResynthesisOutput:
        """The training loss on all the true codebooks, (batch, codebooks, frames).

        With `gather`, the loss is the global batch's.
        """
        codes, mask = self._checked(audio_codes, attention_mask)
        if codes.shape[1] != self.codebooks.count:
            raise GIRError(f"The loss needs all {self.codebooks.count} codebooks, and got {codes.shape[1]}.")
        return ResynthesisOutput(*self._loss(codes, mask, gather))

    def complete(
        self,
        audio_codes: Any,
        attention_mask: Any = None,
        *,
        num_codebooks: int | None = None,
        decoding: str = "nearest",
        generator: torch.Generator | None = None,
    ) -> Completion:
        """Predict the missing codebooks of clips of any length. Each clip gets the windows it would get alone."""
        codes, mask = self._checked(audio_codes, attention_mask)
        (clips, given, frames), count = codes.shape, self.codebooks.count if num_codebooks is None else num_codebooks
        self.check_request(given, count, decoding)
        shape = (clips, count - given, frames)
        result = Completion(codes.new_zeros(shape), torch.zeros(*shape, self.codebooks.dim, device=codes.device))
        windows = [(clip, w) for clip, length in enumerate(mask.sum(1).tolist()) for w in self.grid.cover(length)]
        together = self.windows_per_pass
        for start in range(0, len(windows) if count > given else 0, together):
            group = windows[start : start + together]
            sizes = torch.tensor([w.stop - w.start for _, w in group], device=codes.device)
            width = int(sizes.max())
            batch = torch.stack([F.pad(codes[i, :, w.start : w.stop], (0, width - w.stop + w.start)) for i, w in group])
            real = torch.arange(width, device=codes.device) < sizes[:, None]
            found = self._complete(batch, real, count, decoding, generator)
            if start == 0:
                result = result._replace(vectors=found.vectors.new_zeros(*shape, found.vectors.shape[-1]))
            for whole, parts in zip(result, found, strict=True):
                for (clip, w), part in zip(group, parts, strict=True):
                    whole[clip, :, w.first : w.last] = part[:, w.first - w.start : w.last - w.start]
        return result

    def _contribution(self, index: int, vectors: Tensor) -> Tensor:
        return self.codebooks.project(index, vectors)

    def added_latent(self, vectors: Tensor, given: int) -> Tensor:
        """What a completion's vectors add to the decoder's input, (batch, latent, frames)."""
        total = vectors.new_zeros(len(vectors), vectors.shape[2], self.codebooks.latent_size)
        for index, row in enumerate(vectors.unbind(1), given):
            total = total + self._contribution(index, row)
        return total.transpose(1, 2)

    @torch.no_grad()
    def generate(
        self,
        audio_codes: Any,
        attention_mask: Any = None,
        *,
        num_codebooks: int | None = None,
        decoding: str = "nearest",
        seed: int | None = None,
    ) -> Tensor:
        """(batch, given, frames) -> (batch, num_codebooks, frames), with the given rows unchanged.

        `attention_mask` marks each clip's real frames; predicted rows are 0 in the padding. `seed` is for `sample`.
        """
        generator = None if seed is None else torch.Generator(self.device).manual_seed(seed)
        was_training = self.training
        if was_training:
            self.eval()
        try:
            options: dict[str, Any] = {"num_codebooks": num_codebooks, "decoding": decoding, "generator": generator}
            predicted = self.complete(audio_codes, attention_mask, **options).codes
        finally:
            if was_training:
                self.train()
        given = torch.from_numpy(as_integers(audio_codes)).to(predicted)
        return torch.cat([given.reshape(len(predicted), -1, predicted.shape[2]), predicted], dim=1)

    @classmethod
    def can_generate(cls) -> bool:
        return False  # `generate` here is our own, and takes no GenerationConfig
