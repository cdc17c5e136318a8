"""The phases of a run, in the order in which they come.

To add one, write a subclass of `base.Phase` in a new file here, and register it below with its
settings. These include `NAME_share`, its share of the run; `tokens` gets what the others leave.
This file is read by `gir --help`, so it names each class by its path and imports no torch.
"""

from typing import ClassVar, Literal

from pydantic import Field

from gir_hf.training.fields import AnyCase, SettingsGroup, Share, Size


class PhaseSettings(SettingsGroup):
    """A phase's own settings, and where its class is."""

    phase_class: ClassVar[str]  # module:name


class TokenSettings(PhaseSettings):
    """The model's own loss on the true codes, which is all of the paper's training."""

    phase_class = "gir_hf.training.phases.tokens:TokenPhase"


class DecoderSettings(PhaseSettings):
    """Fine-tuning through the frozen decoder."""

    phase_class = "gir_hf.training.phases.decoder:DecoderPhase"

    decoder_share: Share = Field(
        0.0, description="share of the run, at its end, spent fine-tuning through the frozen decoder"
    )
    decoder_loss: AnyCase[Literal["magnitudes", "mixed", "contrast", "lsd"]] = Field(
        "magnitudes",
        description="magnitudes is for the ear, mixed for long runs, contrast for clear speech, lsd for LSD and SI-SDR",
    )
    decoder_depth: Size = Field(1, description="codebooks predicted in each step of that fine-tuning")
    decoder_frames: Size | None = Field(None, description="decode only this many frames of each crop")
    decoder_focus: float = Field(
        1.5, ge=0, le=20, description="a step is given k codebooks with odds of k to the power -X"
    )
    decoder_overshoot: float = Field(
        1.0, ge=1, le=3, description="learn to go this many times as far from the plain decode as the loss asks"
    )
    decoder_token_weight: float = Field(
        0.3, ge=0, description="weight of the next codebook's cross-entropy in that fine-tuning"
    )


class VoiceSettings(PhaseSettings):
    """Training the refiner: with and without voice prompts, and with lost frames."""

    phase_class = "gir_hf.training.phases.voice:VoicePhase"

    voice_share: Share = Field(0.0, description="share of the run, at its very end, spent training the refiner")
    voice_size: Size = Field(256, description="width of a new refiner; a multiple of 4")
    voice_prompt_frames: Size = Field(38, description="frames in each of those prompts; 38 are 3 s of Mimi")
    voice_focus: float = Field(
        1.2, ge=0, le=20, description="a step with prompts is given k codebooks with odds of k to the power -X"
    )
    voice_decoded_crops: int = Field(
        0, ge=0, description="crops of each batch with prompts that also go through the decoder, for its loss"
    )


PHASES: dict[str, type[PhaseSettings]] = {
    "tokens": TokenSettings,
    "decoder": DecoderSettings,
    "voice": VoiceSettings,
}
