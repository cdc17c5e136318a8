"""`pocket`: a small codec that ships in the package, for trying and testing. Real use means DAC or Mimi."""

from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.codecs.dac import dac_codebooks
from gir_hf.codecs.pocket_network import PocketNetwork
from gir_hf.core.files import check_version


class PocketCodec(Codec):
    network_class = PocketNetwork

    def __init__(self, network: PocketNetwork) -> None:
        config, codebooks = network.config, dac_codebooks(network.quantizer)
        check_version(config.format_version, 1, "The pocket codec")
        context = (config.context, config.context)
        super().__init__(network, codebooks, sampling_rate=config.sampling_rate, hop=config.hop_length, context=context)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.analyse(waveform).mT, stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self.network.synthesise(latent.mT)
