"""What every method shares: its codebooks, input checks, windows, and loading."""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from numpy.typing import ArrayLike
from safetensors import safe_open
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers import initialization as init
from transformers.utils import ModelOutput

from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import Codebooks, is_plausible
from gir_hf.core.codes import CodesLike, as_integers, check_padded_codes
from gir_hf.core.devices import as_dtype, frames_per_pass, true_fp32
from gir_hf.core.errors import GIRError, check_keywords, first_line, option
from gir_hf.core.files import PathLike, read_json
from gir_hf.core.locations import HUB_KEYWORDS, locate_model, no_transformers_bars
from gir_hf.core.windows import Grid
from gir_hf.models.batches import Completion, Gather, WindowBatch, cut_out, no_gather, passes, paste
from gir_hf.models.configuration import ResynthesisConfig
from gir_hf.models.kernels import Pass
from gir_hf.models.refiner import Voice

SAFE_LOADING = {"use_safetensors": True, "use_kernels": False}  # no pickle, and no native code from the Hub
REMEDY = "Copy or download it again."


def _check_shapes(folder: Path, empty_model: nn.Module, name: object) -> None:
    """Refuse weights that are not those of `empty_model`, before any memory is spent on either."""
    stored: dict[str, list[int]] = {}
    for path in folder.glob("model*.safetensors"):
        with safe_open(path, framework="pt") as file:
            stored |= {key: file.get_slice(key).get_shape() for key in file.keys()}  # noqa: SIM118
    expected = {key: list(tensor.shape) for key, tensor in empty_model.state_dict().items()}
    if missing := expected.keys() - stored.keys():
        raise GIRError(f"{name} lacks weights, such as {min(missing)}. {REMEDY}")
    if surplus := stored.keys() - expected.keys():
        raise GIRError(f"{name} has weights that its config.json does not, such as {min(surplus):.80}. {REMEDY}")
    for key, shape in expected.items():
        if stored[key] != shape:
            raise GIRError(f"{name} is damaged: {key} is {stored[key]}, and its config.json says {shape}. {REMEDY}")


@dataclass
class ResynthesisOutput(ModelOutput):
    """The training `loss`, and the head's (batch, targets, frames, width) `predictions`."""

    loss: Tensor | None = None
    predictions: Tensor | None = None


class ResynthesisModel(PreTrainedModel):
    """The base of every method. A subclass gives `_predict` and `_loss` to train, and `_complete` to restore."""

    config: ResynthesisConfig
    main_input_name = "audio_codes"
    supports_gradient_checkpointing = True
    precisions: ClassVar[tuple[str, ...]] = ("fp32", "bf16", "int8")
    compares_frames = False  # whether the loss needs every process's frames at once
    _input_embed_layer = "embeddings"
    _keep_in_fp32_modules_strict: ClassVar = ["codebooks"]

    def __init__(self, config: ResynthesisConfig) -> None:
        config.check()  # from_pretrained applies its overrides after the configuration's own check
        super().__init__(config)
        groups = config.projection_groups or list(range(config.num_codebooks))
        num_projections = max(groups) + 1
        self.codebooks = Codebooks(
            torch.empty(config.num_codebooks, config.codebook_size, config.codebook_dim),
            in_weight=torch.empty(num_projections, config.codebook_dim, config.latent_size),
            out_weight=torch.empty(num_projections, config.latent_size, config.codebook_dim),
            groups=groups,
            distance=config.distance,
            fingerprint=config.codec_fingerprint or "(none: random codebooks)",
        )
        self._kernel_cache: TensorCache[object] = TensorCache()

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, Codebooks):  # until `for_codebooks` or a checkpoint brings real ones
            for buffer in module.buffers():
                init.normal_(buffer)
        else:
            super()._init_weights(module)

    def _predict(self, codes: Tensor, run: Pass) -> Tensor:
        """From all the true codebooks, the (batch, targets, frames, width) predictions."""
        raise NotImplementedError

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """The mean loss of the real frames."""
        raise NotImplementedError

    def _complete(self, batch: WindowBatch) -> Completion:
        raise NotImplementedError

    @classmethod
    def for_codebooks(cls, codebooks: Codebooks, **settings: object) -> Self:
        """Make a new model, with random weights, for a codec's codebooks.

        Args:
            codebooks ([`Codebooks`]): The codebooks to know, such as `codec.codebooks.first(8)`.
            settings: Fields of the configuration.

        Returns:
            The model, in training mode.

        Example:

        ```python
        >>> small = GIRForCodecResynthesis.for_codebooks(
        ...     codec.codebooks, hidden_size=48, num_hidden_layers=1, intermediate_size=96, codec="pocket"
        ... )
        ```
        """
        from_codebooks = {
            "num_codebooks": codebooks.count,
            "codebook_size": codebooks.size,
            "codebook_dim": codebooks.dim,
            "latent_size": codebooks.latent_size,
            "distance": codebooks.distance,
            "projection_groups": codebooks.groups,
            "codec_fingerprint": codebooks.fingerprint,
        }
        model = cls(cls.config_class(**{"codec": None, **settings, **from_codebooks}))
        model.codebooks.load_state_dict(codebooks.state_dict())
        return model

    @classmethod
    @no_transformers_bars()
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, *args: object, **kwargs: object) -> Self:
        """As in transformers, for a bundled name too. The `dtype` defaults to fp32, and damage is refused."""
        name = pretrained_model_name_or_path
        options: dict[str, Any] = dict(kwargs)
        where = {key: options.pop(key) for key in (*HUB_KEYWORDS, "subfolder") if key in options}
        folder = locate_model(name, **where)
        stored = read_json(folder / "config.json")
        if stored.get("model_type") != cls.config_class.model_type:
            raise GIRError(
                f"{name} is a {stored.get('model_type')!r:.60} model, which {cls.__name__} cannot open. "
                "Use gir_hf.load_model."
            )
        older_name = options.pop("torch_dtype", None)
        dtype = options.get("dtype") or older_name or torch.float32
        options["dtype"] = dtype if dtype == "auto" or isinstance(dtype, dict) else as_dtype(dtype)
        if options["dtype"] == torch.int8:
            raise GIRError("Weights do not load in int8. Give that dtype to Resynthesizer, which computes in it.")
        try:
            with torch.device("meta"):
                _check_shapes(folder, cls(cls.config_class(**stored)), name)
            loaded: Self = super().from_pretrained(folder, *args, **options | SAFE_LOADING)
        except GIRError:
            raise
        except Exception as error:
            if isinstance(error, TypeError):  # transformers passes a keyword that it does not know on to __init__
                loading = inspect.signature(super().from_pretrained).parameters
                known = [*loading, "dtype", "device_map", *(field.name for field in fields(cls.config_class))]
                check_keywords(options, known, "from_pretrained")
            raise GIRError(f"{name} is damaged ({first_line(error)}). {REMEDY}") from error
        model = loaded[0] if options.get("output_loading_info") else loaded
        for key, tensor in model.state_dict().items():
            if not tensor.is_meta and not is_plausible(tensor):
                raise GIRError(f"{name} is damaged: {key} holds values that are not finite, or huge. {REMEDY}")
        return loaded

    @no_transformers_bars()
    def save_pretrained(self, save_directory: PathLike, *args: object, **kwargs: object) -> None:
        """Write `config.json` and `model.safetensors`. To take the codec along, save a [`Resynthesizer`]."""
        super().save_pretrained(save_directory, *args, **kwargs)

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Upload the model with its codec and a card, which transformers' own method would leave out."""
        from gir_hf.hub.publishing import push

        return push(self, repo_id, **options)

    @classmethod
    def can_generate(cls) -> bool:
        """Tell transformers that `generate` here is our own, and takes no `GenerationConfig`."""
        return False

    @property
    def decodings(self) -> tuple[str, ...]:
        """The values that `decoding` may take."""
        return ("nearest",)

    @property
    def refines(self) -> bool:
        """Whether the model has a refiner, in which soft decoding then ends."""
        return False

    @property
    def gain_choices(self) -> Mapping[str, tuple[float, ...]]:
        """The refiner's gains that calibration sets, with the values to try."""
        return {}

    @property
    def grid(self) -> Grid:
        """The windows that a long clip is cut into."""
        margin = self.config.window_margin
        return Grid(margin, self.config.window - 2 * margin, margin)

    @property
    def windows_per_pass(self) -> int:
        """How many windows run as one batch on the model's device."""
        return max(1, frames_per_pass(self.device) // self.config.window)

    def digest(self) -> str:
        """Name these weights, so that a card shows only a report that was made with them."""
        total = hashlib.sha256()
        for _, parameter in sorted(self.named_parameters()):
            total.update(parameter.detach().cpu().half().numpy().tobytes())
        return total.hexdigest()[:16]

    def check_request(self, num_given: int, num_codebooks: int, decoding: str) -> None:
        """Raise [`GIRError`] unless the model can predict in this way."""
        most = self.codebooks.count
        if decoding not in self.decodings:
            raise GIRError(f"This model has no decoding {decoding!r}. Choose from: {', '.join(self.decodings)}.")
        if not num_given <= num_codebooks <= most:
            raise GIRError(
                f"{num_codebooks} codebooks in all were asked for, with {num_given} given to a model of {most}. "
                f"{option('num_codebooks')} includes the given ones: choose {num_given} to {most}, or give fewer."
            )

    def _checked(self, codes: CodesLike, attention_mask: object) -> tuple[Tensor, list[int]]:
        array, lengths = check_padded_codes(codes, attention_mask, size=self.codebooks.size, most=self.codebooks.count)
        return torch.from_numpy(array).to(self.device, torch.long), lengths

    def _pass(self, lengths: list[int], num_frames: int, precision: str = "fp32") -> Pass:
        mask = torch.arange(num_frames) < torch.tensor(lengths)[:, None]
        return Pass(self._kernel_cache, mask.to(self.device), lengths, precision)

    def _completion_of(self, codes: Tensor, first_index: int) -> Completion:
        """For predictions that are rows of their codebooks."""
        vectors = [self.codebooks.table(index)[row] for index, row in enumerate(codes.unbind(1), first_index)]
        return Completion(codes, torch.stack(vectors, dim=1), self.codebooks.latent(codes, start=first_index))

    def forward(
        self,
        audio_codes: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        *,
        gather: Gather = no_gather,
    ) -> ResynthesisOutput:
        """Compute the training loss. Each codebook is predicted from the true ones before it.

        Args:
            audio_codes (`torch.LongTensor` of shape `(batch_size, num_codebooks, frames)`):
                All the true codebooks. With `labels`, the first few are enough.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros. By default, the frames whose labels are not -100.
            labels (`torch.LongTensor` of shape `(batch_size, num_codebooks, frames)`, *optional*):
                All the true codebooks, as `transformers.Trainer` passes them. They take the place of `audio_codes`.
            gather (`Callable`, *optional*):
                Joins a tensor of every process along the batch, so that the loss is the global batch's.

        Returns:
            `ResynthesisOutput`: The `loss`, and the `predictions` of shape `(batch_size, targets, frames, width)`.

        Example:

        ```python
        >>> loss = model(audio_codes=codes[..., :64]).loss
        ```
        """
        if labels is not None and attention_mask is None:
            attention_mask = labels[:, 0] != -100
        codes, lengths = self._checked(audio_codes if labels is None else labels, attention_mask)
        if codes.shape[1] != self.codebooks.count:
            raise GIRError(f"The loss needs all {self.codebooks.count} codebooks, and got {codes.shape[1]}.")
        run = self._pass(lengths, codes.shape[2])
        predictions = self._predict(codes, run)
        with torch.autocast(codes.device.type, enabled=False):
            if self.compares_frames:
                loss = self._loss(gather(predictions), gather(codes), gather(run.mask))
            else:
                num_frames = run.mask.sum()[None]
                loss = gather(num_frames * self._loss(predictions, codes, run.mask)).sum() / gather(num_frames).sum()
        return ResynthesisOutput(loss=loss, predictions=predictions)

    def complete_windows(
        self, codes: Tensor, mask: Tensor, *, num_codebooks: int, decoding: str, voice: Voice | None = None
    ) -> Completion:
        """As `complete` for single windows, with no check and no branch on the data, so that it can be traced."""
        run = Pass(self._kernel_cache, mask, lengths=[])
        return self._complete(WindowBatch(codes, run, num_codebooks, decoding, voice=voice))

    def complete(
        self,
        audio_codes: CodesLike,
        attention_mask: Tensor | ArrayLike | None = None,
        *,
        num_codebooks: int | None = None,
        decoding: str = "nearest",
        generator: torch.Generator | None = None,
        precision: str = "fp32",
        voice: Voice | None = None,
        gains: Mapping[str, float] | None = None,
        lost: Tensor | None = None,
    ) -> Completion:
        """Predict the missing codebooks of clips of any length. Gradients pass through soft decoding.

        `audio_codes`, `attention_mask`, `num_codebooks` and `decoding` are as in [`~GIRForCodecResynthesis.generate`].

        Args:
            generator (`torch.Generator`, *optional*):
                The randomness of `"sample"`.
            precision (`str`, *optional*, defaults to `"fp32"`):
                The arithmetic of this call: `"fp32"`, `"bf16"` or `"int8"`. The weights stay as they are.
            voice (`Voice`, *optional*):
                A prompt, as [`~GIRForCodecResynthesis.listen`] gives it.
            gains (`dict`, *optional*):
                The refiner's gains, in place of the calibrated ones.
            lost (`torch.BoolTensor` of shape `(batch_size, frames)`, *optional*):
                Frames whose codes only stand in for lost ones. The refiner conceals them, under soft decoding.

        Returns:
            `Completion`: For the predicted codebooks alone, their `codes` `(batch_size, predicted, frames)`, their
            `vectors` `(batch_size, predicted, frames, dim)`, and the `latent` `(batch_size, latent_size, frames)`
            that they add to the decoder's input.

        Example:

        ```python
        >>> added = model.complete(codes[:, :1], num_codebooks=3, decoding="soft").latent
        ```
        """
        codes, lengths = self._checked(audio_codes, attention_mask)
        batch_size, num_given, num_frames = codes.shape
        if num_codebooks is None:
            num_codebooks = self.codebooks.count
        self.check_request(num_given, num_codebooks, decoding)
        shape = (batch_size, num_codebooks - num_given, num_frames)
        whole = Completion(
            codes=codes.new_zeros(shape),
            vectors=torch.zeros(*shape, self.codebooks.dim, device=self.device),
            latent=torch.zeros(batch_size, self.codebooks.latent_size, num_frames, device=self.device),
        )
        if num_codebooks == num_given and lost is None:
            return whole
        windows = [(clip, window) for clip, length in enumerate(lengths) for window in self.grid.cover(length)]
        for group in passes(windows, self.windows_per_pass):
            widths = [window.length for _, window in group]
            run = self._pass(widths, max(widths), precision)
            lost_here = None if lost is None else cut_out(lost.to(self.device), group)
            batch = WindowBatch(cut_out(codes, group), run, num_codebooks, decoding, generator, voice, gains, lost_here)
            paste(self._complete(batch), group, whole)
        return whole

    @torch.no_grad()
    def generate(
        self,
        audio_codes: CodesLike,
        attention_mask: Tensor | ArrayLike | None = None,
        *,
        num_codebooks: int | None = None,
        decoding: str = "nearest",
        seed: int | None = None,
    ) -> Tensor:
        """Predict the missing codes, by the paper's rule unless `decoding` names another.

        Args:
            audio_codes (`torch.Tensor`, array or lists of shape `(batch_size, num_given, frames)`):
                The first codebooks.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros. Each clip gets what it would get alone, and 0 in padding.
            num_codebooks (`int`, *optional*):
                The given and the predicted codebooks together. By default, all that the model knows.
            decoding (`str`, *optional*, defaults to `"nearest"`):
                `"nearest"`, `"sample"`, or `"soft"` for the likeliest rows along the soft path.
            seed (`int`, *optional*):
                The seed of `"sample"`.

        Returns:
            `torch.LongTensor` of shape `(batch_size, num_codebooks, frames)`: The given rows, then the predicted.

        Example:

        ```python
        >>> all_codes = model.generate(codes[:, :1])
        ```
        """
        generator = seeded(seed, self.device)
        was_training = self.training
        try:
            if was_training:
                self.eval()
            with true_fp32(self.device):
                predicted = self.complete(
                    audio_codes, attention_mask, num_codebooks=num_codebooks, decoding=decoding, generator=generator
                ).codes
        finally:
            if was_training:
                self.train()
        batch_size, _, num_frames = predicted.shape
        given = torch.from_numpy(as_integers(audio_codes)).to(predicted).reshape(batch_size, -1, num_frames)
        return torch.cat([given, predicted], dim=1)


def seeded(seed: int | None, device: torch.device) -> torch.Generator | None:
    """A generator for that seed, or `None` for torch's own."""
    if seed is None:
        return None
    if not -(1 << 63) <= seed < 1 << 64:
        raise GIRError(f"{option('seed')} must be below 2**64, and is {seed}. Choose a smaller one.")
    return torch.Generator(device).manual_seed(seed)
