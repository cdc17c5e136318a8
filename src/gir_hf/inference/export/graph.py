"""A restoration as one function of tensors, with no loop over the clip, so that it can be traced."""

import torch
from torch import Tensor, nn

from gir_hf.inference.restoration import Restoration


class RestorationGraph(nn.Module):
    """Codes in; the decoder's input out, and the sound too if `with_decoder`.

    It cuts the clips into the windows of `Grid.cover`, and runs them all as one batch.
    """

    def __init__(self, restoration: Restoration, *, with_decoder: bool) -> None:
        super().__init__()
        # Not a submodule, so the tracer sees real weights, and the caches made from them stay valid.
        self.restoration = restoration
        self.given_codebooks = restoration.codec.codebooks.first(restoration.num_given)
        self.with_decoder = with_decoder

    def _predicted_latent(self, codes: Tensor) -> Tensor:
        """(batch, given, frames) -> what the predicted codebooks add, (batch, latent, frames)."""
        restoration = self.restoration
        grid = restoration.model.grid
        width = grid.left + grid.step + grid.right
        batch_size, num_given, num_frames = codes.shape
        frames = torch.arange(num_frames)
        last_frame = frames[-1]

        # A window starts at every step. The last may be one that `cover` leaves out, and is not read.
        starts = torch.arange((num_frames + grid.step - 1) // grid.step) * grid.step
        covered = starts[:, None] + torch.arange(width)
        windows = codes[:, :, covered.minimum(last_frame)].transpose(1, 2)
        mask = (covered <= last_frame).repeat(batch_size, 1)
        completion = restoration.model.complete_windows(
            windows.reshape(-1, num_given, width),
            mask,
            num_codebooks=restoration.num_codebooks,
            decoding=restoration.decoding,
        )

        last_window = (last_frame - width + grid.step).clamp(min=0) // grid.step
        window_of_frame = ((frames - grid.left).clamp(min=0) // grid.step).minimum(last_window)
        position = window_of_frame * (width - grid.step) + frames  # with the windows end to end
        end_to_end = completion.latent.mT.reshape(batch_size, -1, self.given_codebooks.latent_size)
        return end_to_end[:, position].mT

    def forward(self, codes: Tensor) -> tuple[Tensor, ...]:
        """(batch, given, frames) -> (batch, latent, frames), and (batch, frames * hop)."""
        latent = self.given_codebooks.latent(codes)
        if self.restoration.num_codebooks > self.restoration.num_given:
            latent = latent + self._predicted_latent(codes)
        if self.with_decoder:
            return latent, self.restoration.codec.decode_latent(latent)
        return (latent,)
