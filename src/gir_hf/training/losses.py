"""The loss through a codec's frozen decoder."""

import torch
from torch import Tensor
from torch.nn import functional as F

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.devices import true_fp32
from gir_hf.core.errors import GIRError
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Gather, masked_mean, no_gather
from gir_hf.models.modeling_gir import GIRForCodecResynthesis
from gir_hf.training.spectral import DISTANCES


def soft_decoding_model(model: ResynthesisModel) -> GIRForCodecResynthesis:
    """Refuse a model that no gradient can reach from the sound."""
    if not isinstance(model, GIRForCodecResynthesis) or "soft" not in model.decodings:
        raise GIRError(
            "Fine-tuning through the decoder needs soft decoding, which this model lacks. "
            "Use the recipe gir-plus, gir or gir-additive."
        )
    return model


def middles(batches: list[Tensor], mask: Tensor, num_frames: int) -> list[Tensor]:
    """Cut each crop, on the last axis, to `num_frames` from the middle of its real frames."""
    num_frames = min(num_frames, mask.shape[1])
    starts = ((mask.sum(1) - num_frames) // 2).clamp(min=0)
    frames = starts[:, None] + torch.arange(num_frames, device=mask.device)
    return [batch.take_along_dim(frames if batch.ndim == 2 else frames[:, None], dim=-1) for batch in batches]


def sound_loss(
    codec: Codec,
    restored: Tensor,
    target: Tensor,
    mask: Tensor,
    *,
    distance: str = "magnitudes",
    decoded_frames: int | None = None,
) -> Tensor:
    """Decode two (batch, latent, frames) inputs of the decoder, and give each clip's distance.

    All of it runs in fp32 whatever the caller's autocast: bf16 would round the samples to 8 bits.
    """
    if decoded_frames is not None:
        restored, target, mask = middles([restored, target, mask], mask, decoded_frames)
    real_samples = mask.repeat_interleave(codec.hop, dim=1)
    with true_fp32(target.device):
        with torch.no_grad():
            target_sound = codec.decode_latent(target.float()) * real_samples
        restored = torch.where(mask[:, None], restored.float(), target.float())
        restored_sound = codec.decode_latent(restored) * real_samples
        return DISTANCES[distance](restored_sound, target_sound, codec.sampling_rate)


def _check_arguments(model: ResynthesisModel, codec: Codec, codes: Tensor, num_given: int, count: int) -> None:
    check_same_codec(("the model", model.codebooks.fingerprint), ("the codec", codec.codebooks.fingerprint))
    if codes.ndim != 3 or not model.codebooks.count <= codes.shape[1] <= codec.codebooks.count:
        raise GIRError(
            f"audio_codes must be (batch, codebooks, frames) with all the model's "
            f"{model.codebooks.count} codebooks, and its shape is {tuple(codes.shape)}."
        )
    if not 1 <= num_given < count <= model.codebooks.count:
        raise GIRError(
            f"num_given= is {num_given} and num_codebooks= is {count}. "
            f"Choose 1 <= num_given < num_codebooks <= {model.codebooks.count}."
        )


def decoder_loss(
    model: ResynthesisModel,
    codec: Codec,
    audio_codes: Tensor,
    attention_mask: Tensor | None = None,
    *,
    num_given: int = 1,
    num_codebooks: int | None = None,
    distance: str = "magnitudes",
    token_weight: float = 0.3,
    decoded_frames: int | None = None,
    overshoot: float = 1.0,
    gather: Gather = no_gather,
) -> Tensor:
    """Restore crops by soft decoding, decode them, and compare with the sound of the true codes.

    The codec stays frozen. Call `model.add_steering()` before you make the optimiser: it adds the
    small layers that gain the most from this loss.

    Args:
        model (`GIRForCodecResynthesis`): A model with soft decoding.
        codec (`Codec`): Its codec, on the same device.
        audio_codes (`torch.LongTensor` of shape `(batch, codebooks, frames)`):
            The true codes, with at least the model's codebooks and about its `window` of frames.
        attention_mask (`torch.Tensor` of shape `(batch, frames)`, *optional*):
            1 for real frames, and 0 for padding on the right.
        num_given (`int`, *optional*, defaults to 1): The codebooks that the model is given.
        num_codebooks (`int`, *optional*):
            The given and the predicted codebooks together. Defaults to one more than are given.
        distance (`str`, *optional*, defaults to `"magnitudes"`):
            `"magnitudes"` compares spectral magnitudes, and sounds better.
            `"lsd"` gives the better log-spectral distance and SI-SDR.
            `"mixed"` adds a little log-spectral distance to magnitudes, which suits long runs.
            `"contrast"` adds to that a demand for clear harmonics, which suits speech.
        token_weight (`float`, *optional*, defaults to 0.3):
            The weight of the next codebook's cross-entropy, which keeps `generate` from decaying.
        decoded_frames (`int`, *optional*):
            Decode only this many frames from the middle of each crop, to save time.
        overshoot (`float`, *optional*, defaults to 1.0):
            The prediction is divided by this before it is decoded, so the model learns to go that much
            further than the distance asks. The nearest sound is a cautious one, and a bolder one is clearer.
        gather (`Callable`, *optional*):
            Joins every process's tensor along the batch axis, for the loss of the global batch.

    Returns:
        `torch.FloatTensor` of shape `()`: The loss, in fp32.

    Example:

    ```python
    >>> import torch, gir_hf
    >>> model = gir_hf.load_model("pocket").train()
    >>> codec = gir_hf.Codec.from_pretrained("pocket")
    >>> codes = codec.encode(0.1 * torch.randn(2, 8000))
    >>> gir_hf.decoder_loss(model, codec, codes, num_given=1, num_codebooks=3).backward()
    ```
    """
    model = soft_decoding_model(model)
    if num_codebooks is None:
        num_codebooks = num_given + 1
    _check_arguments(model, codec, audio_codes, num_given, num_codebooks)
    if distance not in DISTANCES:
        raise GIRError(f"distance= must be one of {', '.join(DISTANCES)}, not {distance!r}.")
    if not overshoot > 0:
        raise GIRError(f"overshoot= must be above 0, not {overshoot}.")
    if attention_mask is None:
        attention_mask = torch.ones_like(audio_codes[:, 0])
    mask = attention_mask.bool()
    codes = audio_codes.long() * mask[:, None]
    given = codes[:, :num_given]

    steps = model.soft_steps(given, mask, num_codebooks)
    with true_fp32(codes.device):
        predicted = sum(step.latent.float() for step in steps)
        restored = model.codebooks.latent(given) + predicted / overshoot
        target = codec.codebooks.latent(codes)
        logits = steps[0].logits.float().flatten(0, 1)
        surprise = F.cross_entropy(logits, codes[:, num_given].flatten(), reduction="none")
    token_loss = masked_mean(surprise.view_as(mask)[:, None], mask, gather)
    clip_losses = sound_loss(codec, restored, target, mask, distance=distance, decoded_frames=decoded_frames)
    return gather(clip_losses).mean() + token_weight * token_loss
