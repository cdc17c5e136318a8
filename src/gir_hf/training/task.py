"""What one batch costs: the model's own loss, or a spectral loss through the frozen decoder."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.codecs.base import Codec
from gir_hf.models.base import Gather, ResynthesisModel, masked_mean
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.training.settings import Settings
from gir_hf.training.spectral import restoration_loss

TOKEN_WEIGHT = 0.3


def middles(batches: list[Tensor], mask: Tensor, frames: int) -> list[Tensor]:
    """Cut each crop, on the last axis, to that many from the middle of its real frames."""
    starts = ((mask.sum(1) - frames) // 2).clamp(min=0).tolist()
    return [torch.stack([x[..., i : i + frames] for x, i in zip(batch, starts, strict=True)]) for batch in batches]


class Task(nn.Module):
    """The module that DDP wraps, so that both phases go through one `forward`."""

    def __init__(self, model: ResynthesisModel, settings: Settings, codec: Codec | None, gather: Gather) -> None:
        super().__init__()
        self.model, self.settings, self.gather = model, settings, gather
        self.frozen = (codec,)  # in a tuple, to keep it out of the module tree that DDP synchronises

    def forward(self, codes: Tensor, mask: Tensor, given: int | None = None) -> Tensor:
        """With `given`, restore from that many codebooks and compare the sound; else the model's own loss."""
        codes = codes * mask[:, None]
        if given is not None:
            return self._through_decoder(codes[:, :given], codes, mask)
        loss: Tensor = self.model(codes, mask, gather=self.gather).loss
        steering = [p.sum() for name, p in self.model.named_parameters() if name.startswith("steering.")]
        return loss + 0 * sum(steering)  # DDP wants a gradient for every weight in every step

    def _through_decoder(self, given: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        model, codec, books, start = self.model, self.frozen[0], self.model.codebooks, given.shape[1]
        assert isinstance(model, GIRForCodecResynthesis) and codec is not None
        count = min(start + self.settings.decoder_depth, books.count)
        predictions, _, vectors = zip(*model.steps(given, mask, count, "soft"), strict=True)
        with torch.autocast(codes.device.type, enabled=False):
            full, restored = (
                books.latent(codes),
                books.latent(given) + model.added_latent(torch.stack(vectors, 1), start),
            )
            # The next codebook's own loss stays on, so that token output does not decay.
            logits = model.objective.logits(books, start, predictions[0])
            surprise = F.cross_entropy(logits.flatten(0, 1), codes[:, start].flatten(), reduction="none")
            tokens = masked_mean(surprise.view_as(mask)[:, None], mask, self.gather)
        if self.settings.decoder_frames:
            full, restored, mask = middles([full, restored, mask], mask, self.settings.decoder_frames)
        real = mask.repeat_interleave(codec.hop, dim=1)
        with torch.no_grad():
            target = codec.decode_latent(full).float() * real
        estimate = codec.decode_latent(torch.where(mask[:, None], restored, full)).float() * real
        with torch.autocast(codes.device.type, enabled=False):
            sound = self.gather(restoration_loss(estimate, target, codec.sampling_rate)).mean()
        return sound + TOKEN_WEIGHT * tokens
