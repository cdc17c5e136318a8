"""The configurations of the three kinds of model. Their defaults are the paper's, for DAC at 44.1 kHz."""

from typing import Any

from transformers import DebertaV2Config, LlamaConfig, PreTrainedConfig

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version

FORMAT_VERSION = 1


def _check_choice(field: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise GIRError(f"{field} must be one of {', '.join(choices)}, not {value!r}.")


class ResynthesisConfig(PreTrainedConfig):
    """What every method shares: the codec's shape and name, the transformer's size, and the windows."""

    format_version: int = FORMAT_VERSION

    num_codebooks: int = 9
    codebook_size: int = 1024
    codebook_dim: int = 8
    latent_size: int = 1024
    distance: str = "cosine"
    projection_groups: list[int] | None = None
    codec: str | None = "descript/dac_44khz"
    codec_revision: str | None = None
    codec_fingerprint: str | None = None

    hidden_size: int = 1536
    num_hidden_layers: int = 12
    num_attention_heads: int = 24
    intermediate_size: int = 6144
    dropout: float = 0.1
    initializer_range: float = 0.02

    window: int = 128  # frames in a training crop, and so in one pass at inference
    window_margin: int = 8  # frames at each inner edge of a window that serve as context only
    # For each number of given codebooks, the `decoding` and `num_codebooks` of waveform output.
    waveform_defaults: dict[str, dict[str, Any]] | None = None

    def __post_init__(self, **kwargs: Any) -> None:
        self.check()
        super().__post_init__(**kwargs)

    def check(self) -> None:
        check_version(self.format_version, FORMAT_VERSION, "The checkpoint")
        _check_choice("distance", self.distance, ("cosine", "euclidean"))
        if self.num_codebooks < 2:
            raise GIRError(
                f"A model needs at least 2 codebooks, one given and one to predict, not {self.num_codebooks}."
            )
        if self.hidden_size % self.num_attention_heads:
            raise GIRError(f"hidden_size {self.hidden_size} must be a multiple of {self.num_attention_heads} heads.")
        if not 0 <= 2 * self.window_margin < self.window:
            raise GIRError(f"window ({self.window}) must be more than twice window_margin ({self.window_margin}).")

    def _size(self) -> dict[str, Any]:
        names = ("hidden_size", "num_hidden_layers", "num_attention_heads", "intermediate_size", "initializer_range")
        return {name: getattr(self, name) for name in names}


class EncoderConfig(ResynthesisConfig):
    conv_kernel_size: int = 0  # DeBERTa's optional convolution beside its first layer; v3 has none

    def deberta(self) -> DebertaV2Config:
        """DeBERTa-v3's settings at this size."""
        settings = self._size() | {
            "vocab_size": 1,
            "type_vocab_size": 0,
            "hidden_dropout_prob": self.dropout,
            "attention_probs_dropout_prob": self.dropout,
            "layer_norm_eps": 1e-7,
            "relative_attention": True,
            "position_buckets": 256,
            "max_relative_positions": -1,
            "max_position_embeddings": 512,
            "position_biased_input": False,
            "share_att_key": True,
            "pos_att_type": ["p2c", "c2p"],
            "norm_rel_ebd": "layer_norm",
            "conv_kernel_size": self.conv_kernel_size,
            "conv_act": "gelu",
        }
        return DebertaV2Config(**settings)


class GIRConfig(EncoderConfig):
    """Geometric iterative retrieval. `GIRConfig()` is the paper's model.

    `aggregator` is `attention` or `additive`. `objective` is `contrastive` (negatives from the batch), `codebook`
    (negatives from the whole codebook), `cosine` (regression) or `residual` (the sum of all that is missing).
    """

    model_type = "gir"

    aggregator: str = "attention"
    aggregator_heads: int = 4
    objective: str = "contrastive"
    correction_size: int = 0  # above 0 once soft decoding has been fine-tuned through the decoder

    def check(self) -> None:
        super().check()
        _check_choice("aggregator", self.aggregator, ("attention", "additive"))
        _check_choice("objective", self.objective, ("contrastive", "codebook", "cosine", "residual"))
        if self.hidden_size % self.aggregator_heads:
            raise GIRError(f"hidden_size {self.hidden_size} must be a multiple of {self.aggregator_heads} heads.")


class OneStepConfig(EncoderConfig):
    """The one-pass baselines. `objective` is `cosine` (a vector for each codebook) or `mse` (their sum)."""

    model_type = "gir_one_step"

    objective: str = "cosine"

    def check(self) -> None:
        super().check()
        _check_choice("objective", self.objective, ("cosine", "mse"))


class LlamaCEConfig(ResynthesisConfig):
    """The token-by-token baseline."""

    model_type = "gir_llama_ce"

    num_hidden_layers: int = 9

    def llama(self) -> LlamaConfig:
        tokens, positions = self.num_codebooks * self.codebook_size, self.num_codebooks * self.window
        special = {"bos_token_id": None, "eos_token_id": None}
        return LlamaConfig(vocab_size=tokens, max_position_embeddings=positions, **special, **self._size())
