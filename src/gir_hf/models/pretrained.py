"""What makes a model a checkpoint: its codebooks, its windows, and loading that refuses damage."""

import hashlib
import inspect
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from safetensors import safe_open
from torch import nn
from transformers import PreTrainedModel
from transformers import initialization as init

from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import Codebooks, is_plausible
from gir_hf.core.devices import as_dtype, frames_per_pass
from gir_hf.core.errors import GIRError, check_keywords, first_line, option
from gir_hf.core.files import PathLike, read_json
from gir_hf.core.locations import HUB_KEYWORDS, Hub, locate_model, no_transformers_bars
from gir_hf.core.windows import Grid
from gir_hf.models import remote_code
from gir_hf.models.batches import Completion, WindowBatch
from gir_hf.models.configuration_gir import ResynthesisConfig
from gir_hf.models.kernels import Pass
from gir_hf.models.refining import TrainedRefiner, Voice

# No pickle, no native code from the Hub, and none from the checkpoint.
SAFE_LOADING = {"use_safetensors": True, "use_kernels": False, "trust_remote_code": False}
LOADING_KEYWORDS = ("dtype", "device_map", "attn_implementation", "trust_remote_code", "output_loading_info")
REMEDY = "Copy or download it again."


def _check_shapes(folder: Path, empty_model: nn.Module, name: object) -> None:
    """Refuse weights that are not those of `empty_model`, before any memory is spent on either."""
    stored: dict[str, list[int]] = {}
    paths = list(folder.glob("model*.safetensors"))
    if not paths:
        raise GIRError(f"{name} lacks weights: it has no model.safetensors, and no other format is read. {REMEDY}")
    for path in paths:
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


class GIRPreTrainedModel(PreTrainedModel):
    """A checkpoint of any method: its codebooks, its windows, and how it loads and saves."""

    config: ResynthesisConfig
    main_input_name = "audio_codes"
    supports_gradient_checkpointing = True
    precisions: ClassVar[tuple[str, ...]] = ("fp32", "bf16", "int8")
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
        self._own_voices: TensorCache[Voice] = TensorCache()

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, Codebooks):  # until `for_codebooks` or a checkpoint brings real ones
            for buffer in module.buffers():
                init.normal_(buffer)
        else:
            super()._init_weights(module)

    def _complete(self, batch: WindowBatch) -> Completion:
        """Predict the further codebooks of single windows."""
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
        except (GIRError, MemoryError):
            raise
        except Exception as error:
            raise GIRError(f"{name} is damaged ({first_line(error)}). {REMEDY}") from error
        attention = options.get("attn_implementation")
        if attention not in (None, "eager") and not (attention == "sdpa" and cls._supports_sdpa):
            raise GIRError(
                f"{cls.__name__} has no attn_implementation={attention!r}. Leave that out: it picks its own kernels."
            )
        try:
            loaded: Self = super().from_pretrained(folder, *args, **options | SAFE_LOADING)
        except (GIRError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # the files have passed their check, so the cause is seldom in them
            if isinstance(error, TypeError):  # transformers passes a keyword that it does not know on to __init__
                loading = inspect.signature(super().from_pretrained).parameters
                known = [*loading, *LOADING_KEYWORDS, *(field.name for field in fields(cls.config_class))]
                check_keywords(options, known, "from_pretrained")
            raise GIRError(
                f"transformers could not load {name} ({type(error).__name__}: {first_line(error)}). "
                "Check the options of this call, and those in its config.json."
            ) from error
        model = loaded[0] if options.get("output_loading_info") else loaded
        for key, tensor in model.state_dict().items():
            if not tensor.is_meta and not is_plausible(tensor):
                raise GIRError(f"{name} is damaged: {key} holds values that are not finite, or huge. {REMEDY}")
        return loaded

    @no_transformers_bars()
    def save_pretrained(self, save_directory: PathLike, *args: object, **kwargs: object) -> None:
        """Write `config.json`, `model.safetensors` and `modeling_gir.py`. A [`Resynthesizer`] saves the codec too."""
        remote_code.name_in_config(self)
        super().save_pretrained(save_directory, *args, **kwargs)
        if kwargs.get("is_main_process", True):
            remote_code.write_file(self, Path(save_directory))

    @classmethod
    def register_for_auto_class(cls, auto_class: object = None) -> None:
        """Do nothing, where transformers would copy our source files into every later checkpoint."""

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Upload the model with its codec and a card, which transformers' own method would leave out."""
        return Hub.push(self, repo_id, **options)

    @classmethod
    def can_generate(cls) -> bool:
        """Tell transformers that `generate` here is our own, and takes no `GenerationConfig`."""
        return False

    @property
    def decodings(self) -> tuple[str, ...]:
        """The values that `decoding` may take."""
        return ("nearest",)

    @property
    def refiner(self) -> TrainedRefiner | None:
        """The network that soft decoding ends in, if the checkpoint has one."""
        return None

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

    def _pass(self, lengths: list[int], num_frames: int, precision: str = "fp32") -> Pass:
        mask = torch.arange(num_frames) < torch.tensor(lengths)[:, None]
        return Pass(self._kernel_cache, mask.to(self.device), lengths, precision)
