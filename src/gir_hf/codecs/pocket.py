"""`pocket`: a small codec that ships in the package, for trying and testing."""

from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.codecs.dac import dac_codebooks
from gir_hf.codecs.pocket_network import PocketNetwork
from gir_hf.core.files import check_version

FORMAT_VERSION = 1


class PocketCodec(Codec):
    """The adapter for `PocketNetwork`."""

    network_class = PocketNetwork

    def __init__(self, network: PocketNetwork) -> None:
        config = network.config
        check_version(config.format_version, FORMAT_VERSION, "The pocket codec")
        super().__init__(
            network,
            dac_codebooks(network.quantizer),
            sampling_rate=config.sampling_rate,
            hop=config.hop_length,
            context=(config.context, config.context),
        )

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        """(batch, frames * hop) -> (batch, count, frames)."""
        return self.codebooks.quantize(self.network.analyse(waveform).mT, stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        """(batch, latent, frames) -> (batch, frames * hop)."""
        return self.network.synthesise(latent.mT)
