"""MusicGen, Moshi and Dia: they generate as ever, and we take the place of their codec's `decode`."""

from contextlib import AbstractContextManager

from torch import Tensor
from transformers.models.dac.modeling_dac import DacDecoderOutput
from transformers.models.encodec.modeling_encodec import EncodecDecoderOutput
from transformers.models.mimi.modeling_mimi import MimiDecoderOutput

from gir_hf.inference.generators.base import Hooks, Restore, replaced


class MusicgenHooks(Hooks):
    """For `MusicgenForConditionalGeneration`, which decodes each channel of stereo alone."""

    codec_attribute = "audio_encoder"

    @property
    def num_codebooks(self) -> int:
        """Those of one channel."""
        config = self.generator.decoder.config
        return config.num_codebooks // config.audio_channels

    def installed(self, restore: Restore, keep: int) -> AbstractContextManager[object]:
        """EnCodec's codes are (1, batch, codebooks, frames)."""

        def decode(audio_codes: Tensor, audio_scales: object = None) -> EncodecDecoderOutput:
            return EncodecDecoderOutput(audio_values=restore(audio_codes[0, :, :keep])[:, None])

        return replaced(self.codec_network, "decode", decode)


class MoshiHooks(Hooks):
    """For `MoshiForConditionalGeneration`."""

    codec_attribute = "audio_encoder"

    @property
    def num_codebooks(self) -> int:
        """Eight of Mimi's, in the published models."""
        return self.generator.config.num_codebooks

    def installed(self, restore: Restore, keep: int) -> AbstractContextManager[object]:
        """Mimi's codes are (batch, codebooks, frames)."""

        def decode(audio_codes: Tensor) -> MimiDecoderOutput:
            return MimiDecoderOutput(audio_values=restore(audio_codes[:, :keep])[:, None])

        return replaced(self.codec_network, "decode", decode)


class DiaHooks(Hooks):
    """For `DiaProcessor`, which holds Dia's codec and decodes its output."""

    codec_attribute = "audio_tokenizer"

    @property
    def num_codebooks(self) -> int:
        """All of DAC's."""
        return self.generator.audio_tokenizer.config.n_codebooks

    @property
    def streamed_layout(self) -> str:
        """One delayed step at a time."""
        return "dia"

    def installed(self, restore: Restore, keep: int) -> AbstractContextManager[object]:
        """DAC's sound has no axis for channels."""

        def decode(*, audio_codes: Tensor) -> DacDecoderOutput:
            return DacDecoderOutput(audio_values=restore(audio_codes[:, :keep]))

        return replaced(self.codec_network, "decode", decode)
