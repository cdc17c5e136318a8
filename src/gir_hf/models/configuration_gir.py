"""The configurations of the three kinds of model. Their defaults are the paper's, for DAC at 44.1 kHz."""

import inspect
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, NotRequired, Self, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from transformers import PreTrainedConfig
from typing_extensions import TypedDict

from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike, check_version
from gir_hf.core.locations import HUB_KEYWORDS, locate_model
from gir_hf.core.schemas import describe_faults

FORMAT_VERSION = 4  # a checkpoint without a refiner stays at 1
VOICE_LAYERS = 4

Count = Annotated[int, Field(ge=1, le=256)]
Width = Annotated[int, Field(ge=1, le=1 << 17)]
OptionalCount = Annotated[int, Field(ge=0, le=255)]  # 0 is none
OptionalWidth = Annotated[int, Field(ge=0, le=1 << 17)]
NumGiven = Annotated[str, Field(pattern=r"^[1-9]\d{0,2}$")]  # a count of codebooks, as a key in JSON


class WaveformDefault(TypedDict):
    """How a checkpoint makes sound from one number of given codebooks."""

    decoding: Annotated[str, Field(pattern="^(nearest|soft|sample)$")]
    num_codebooks: Count
    token_codebooks: NotRequired[Count]  # how many codebooks token output writes
    gains: NotRequired[dict[str, Annotated[float, Field(ge=0, le=4)]]]  # the refiner's: gain and copy_weight


class VoiceBlend(TypedDict):
    """How the refiner of a version 2 checkpoint is mixed, for one number of given codebooks."""

    copy_weight: Annotated[float, Field(ge=0, le=1)]  # of the nearest prompt frame's detail
    copy_directions: Width | None  # only so many of the strongest are copied; None is all
    step_overshoot: Annotated[float, Field(ge=0, le=3)]  # the softly predicted codebook, this much again
    mean_overshoot: Annotated[float, Field(ge=0, le=3)]  # the network's prediction without the prompt, likewise
    plain_retrieval: NotRequired[bool]  # in place of the network's learned retrieval; False if absent
    unprompted_weight: NotRequired[Annotated[float, Field(ge=0, le=1)]]  # of the mean, with no prompt; 1 if absent


@cache
def _schema(config_class: type) -> type[BaseModel]:
    """Our own fields with their ranges, so that a damaged config.json is refused before anything is built."""
    ours = [base for base in reversed(config_class.__mro__) if issubclass(base, ResynthesisConfig)]
    hints = {name: hint for base in ours for name, hint in inspect.get_annotations(base).items()}
    fields: dict[str, Any] = {name: (hint, ...) for name, hint in hints.items() if hint is not ClassVar}
    rules = ConfigDict(strict=True, from_attributes=True, allow_inf_nan=False)
    return create_model("Schema", __config__=rules, **fields)


class ResynthesisConfig(PreTrainedConfig):
    """What every method shares: the codec's shape and name, the transformer's size, and the windows.

    [`GIRConfig`] describes each field.
    """

    keys_to_ignore_at_inference: ClassVar = ["predictions", "hidden_states"]

    format_version: int = 1

    num_codebooks: Annotated[int, Field(ge=2, le=256)] = 9
    codebook_size: Width = 1024
    codebook_dim: Width = 8
    latent_size: Width = 1024
    distance: Literal["cosine", "euclidean"] = "cosine"
    projection_groups: list[Annotated[int, Field(ge=0, le=255)]] | None = None
    codec: str | None = "descript/dac_44khz"
    codec_revision: str | None = None
    codec_adapter: str | None = None
    codec_fingerprint: str | None = None
    normalized_audio: bool = False

    hidden_size: Width = 1536
    num_hidden_layers: Count = 12
    num_attention_heads: Count = 24
    intermediate_size: Width = 6144
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    initializer_range: Annotated[float, Field(ge=0)] = 0.02

    window: Annotated[int, Field(ge=1, le=1 << 14)] = 128
    window_margin: Annotated[int, Field(ge=0)] = 8
    waveform_defaults: dict[NumGiven, WaveformDefault] | None = None

    def __post_init__(self, **kwargs: object) -> None:
        self.check()
        super().__post_init__(**kwargs)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, **kwargs: object) -> Self:
        """Read a checkpoint's configuration."""
        name = pretrained_model_name_or_path
        if not str(name).endswith(".json"):
            where: dict[str, Any] = {key: kwargs.pop(key) for key in (*HUB_KEYWORDS, "subfolder") if key in kwargs}
            name = locate_model(name, **where)
        config: Self = super().from_pretrained(name, **kwargs)
        return config

    @classmethod
    def register_for_auto_class(cls, auto_class: object = None) -> None:
        """Do nothing, as in the model."""

    def check(self) -> None:
        """Raise [`GIRError`] unless the fields are valid and fit together."""
        check_version(self.format_version, FORMAT_VERSION, "The checkpoint")
        try:
            _schema(cast(type, type(self))).model_validate(self)
        except ValidationError as error:
            raise GIRError(f"In the configuration, {describe_faults(error)}. Correct it.") from None
        if self.projection_groups and len(self.projection_groups) != self.num_codebooks:
            raise GIRError(f"projection_groups must name one projection for each of {self.num_codebooks} codebooks.")
        for heads in (self.num_attention_heads, getattr(self, "aggregator_heads", 1)):
            if self.hidden_size % heads:
                raise GIRError(f"hidden_size {self.hidden_size} must be a multiple of {heads} heads.")
        if 2 * self.window_margin >= self.window:
            raise GIRError(f"window ({self.window}) must be more than twice window_margin ({self.window_margin}).")

    @property
    def follows_paper(self) -> bool:
        """Whether it is one of the paper's models, with none of our additions. Its default is the paper's rule."""
        return True

    @property
    def transformer_size(self) -> dict[str, float]:
        """The fields that DeBERTa's and Llama's configurations take as they are."""
        names = ("hidden_size", "num_hidden_layers", "num_attention_heads", "intermediate_size", "initializer_range")
        return {name: getattr(self, name) for name in names}


class EncoderConfig(ResynthesisConfig):
    """What the methods with a DeBERTa encoder share."""

    conv_kernel_size: OptionalCount = 0


class GIRConfig(EncoderConfig):
    """The configuration of [`GIRForCodecResynthesis`]. `GIRConfig()` is the paper's model.

    Args:
        format_version (`int`, *optional*, defaults to 1):
            The version of the checkpoint's format.
        num_codebooks (`int`, *optional*, defaults to 9):
            The codebooks that the model knows, the given and the predicted together.
        codebook_size (`int`, *optional*, defaults to 1024):
            The rows of each codebook.
        codebook_dim (`int`, *optional*, defaults to 8):
            The width of a row.
        latent_size (`int`, *optional*, defaults to 1024):
            The width of the decoder's input.
        distance (`str`, *optional*, defaults to `"cosine"`):
            How the codec finds the nearest row: `"cosine"` or `"euclidean"`.
        projection_groups (`list[int]`, *optional*):
            The projection that each codebook uses. By default each has its own.
        codec (`str`, *optional*, defaults to `"descript/dac_44khz"`):
            Where the codec is. `None` means the checkpoint's own `codec` folder.
        codec_revision (`str`, *optional*):
            The codec's commit on the Hub.
        codec_adapter (`str`, *optional*):
            The registered adapter that wraps the codec, if it is not the usual one for its kind.
        codec_fingerprint (`str`, *optional*):
            Names the codec's codebooks, so that another codec is refused.
        normalized_audio (`bool`, *optional*, defaults to `False`):
            Whether the training audio was brought to -16 LUFS before it was encoded. Audio to restore then is too.
        hidden_size (`int`, *optional*, defaults to 1536):
            The width of the transformer.
        num_hidden_layers (`int`, *optional*, defaults to 12):
            Its depth.
        num_attention_heads (`int`, *optional*, defaults to 24):
            Its heads.
        intermediate_size (`int`, *optional*, defaults to 6144):
            The width of its feed-forward layers.
        dropout (`float`, *optional*, defaults to 0.1):
            Its dropout.
        initializer_range (`float`, *optional*, defaults to 0.02):
            The standard deviation of new weights.
        window (`int`, *optional*, defaults to 128):
            The frames in a training crop, and so in one window at inference.
        window_margin (`int`, *optional*, defaults to 8):
            The frames at each inner edge of a window that serve as context only.
        waveform_defaults (`dict`, *optional*):
            For each number of given codebooks, what `gir calibrate` chose: the `decoding`, the `num_codebooks`,
            the `token_codebooks` of token output, and the refiner's `gains`.
        conv_kernel_size (`int`, *optional*, defaults to 0):
            DeBERTa's optional convolution beside its first layer. The paper has none.
        aggregator (`str`, *optional*, defaults to `"attention"`):
            How a frame's codebooks are summed up: `"attention"` or `"additive"`.
        aggregator_heads (`int`, *optional*, defaults to 4):
            The heads of that attention.
        objective (`str`, *optional*, defaults to `"contrastive"`):
            `"contrastive"` (negatives from the batch), `"codebook"` (negatives from the whole codebook),
            `"cosine"` (regression) or `"residual"` (the sum of all that is missing).
        correction_size (`int`, *optional*, defaults to 0):
            The width of the correction that fine-tuning through the decoder adds to soft decoding.
        voice_size (`int`, *optional*, defaults to 0):
            The width of the refiner, or 0 for none.
        voice_layers (`int`, *optional*, defaults to 4):
            Its depth.
        pitch_layers (`int`, *optional*, defaults to 0):
            The layers that decide the pitch first, from one codebook with no prompt, or 0 for none.
        pitch_weight (`float`, *optional*, defaults to 0.45):
            How much of their correction is used. More sounds cleaner, but less like the original.
            A learned voice has 1.
        own_prompt_frames (`int`, *optional*, defaults to 0):
            The length of the prompt that the checkpoint of a learned voice holds.
        copy_weights (`list[float]`, *optional*):
            From one given codebook, from two, and so on, how much of the nearest prompt frame's detail the refiner
            copies. Beyond the list it is 0. A `copy_weight` among the `gains` of `waveform_defaults` comes first.
        voice_blends (`dict`, *optional*):
            In place of gains, in a checkpoint of version 2.

    Example:

    ```python
    >>> from gir_hf import GIRConfig
    >>> config = GIRConfig(hidden_size=64, num_hidden_layers=2, num_attention_heads=2, intermediate_size=256)
    ```
    """

    model_type = "gir"

    aggregator: Literal["attention", "additive"] = "attention"
    aggregator_heads: Count = 4
    objective: Literal["contrastive", "codebook", "cosine", "residual"] = "contrastive"
    correction_size: OptionalWidth = 0
    voice_size: OptionalWidth = 0
    voice_layers: OptionalCount = VOICE_LAYERS
    pitch_layers: OptionalCount = 0
    pitch_weight: Annotated[float, Field(ge=0, le=2)] = 0.45
    own_prompt_frames: Annotated[int, Field(ge=0, le=1 << 13)] = 0
    copy_weights: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    voice_blends: dict[NumGiven, VoiceBlend] | None = None

    def __post_init__(self, **kwargs: object) -> None:
        super().__post_init__(**kwargs)
        if not self.voice_size:
            self.voice_layers = self.voice_layers or VOICE_LAYERS
        elif self.format_version == 2 or self.voice_layers == 0:  # version 3 stored 0 layers for the older refiner
            self.format_version, self.voice_layers = 2, 2
        elif self.format_version == 1:
            self.format_version = FORMAT_VERSION

    @property
    def follows_paper(self) -> bool:
        return self.objective != "codebook" and not self.correction_size and not self.voice_size


class OneStepConfig(EncoderConfig):
    """The one-pass baselines. `objective` is `cosine` (a vector for each codebook) or `mse` (their sum)."""

    model_type = "gir_one_step"

    objective: Literal["cosine", "mse"] = "cosine"


class LlamaCEConfig(ResynthesisConfig):
    """The token-by-token baseline."""

    model_type = "gir_llama_ce"

    num_hidden_layers: Count = 9
