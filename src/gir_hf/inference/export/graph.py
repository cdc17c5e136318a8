"""A restoration as one function of tensors, with no loop and no branch on the data, so that it can be traced."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from gir_hf.codecs.layers import Memory
from gir_hf.codecs.mimi import MimiCodec
from gir_hf.core.caching import TensorCache
from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import Grid
from gir_hf.inference.plan import Plan
from gir_hf.models.kernels import Pass


def voice_tensors(plan: Plan, depth: int) -> list[Tensor]:
    """What frames of that depth take from the plan's prompt, if anything."""
    return pytree.tree_leaves(plan.voice(depth, plan.prompt) or ())


class Graph(nn.Module):
    """What both kinds of graph share. If the plan has a prompt, their last input is any such `voice_tensors`."""

    def __init__(self, plan: Plan, depth: int, *, with_decoder: bool) -> None:
        super().__init__()
        # The plan is no submodule, so the tracer sees real weights, and the caches made from them stay valid.
        self.plan = plan
        self.given_codebooks = plan.codec.codebooks.first(depth)  # the file holds no others of the codec's
        self.treatment = replace(plan.treatment(depth), codebooks=self.given_codebooks)
        self.example_voice = plan.voice(depth, plan.prompt)
        self.treatment.own_voice()  # fitted now, since that cannot be traced
        self.with_decoder = with_decoder

    def _latent(self, windows: Tensor, mask: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """(windows, given, frames), padded on the right -> (windows, frames, latent)."""
        inputs = iter(tensors)
        voice = pytree.tree_map_only(Tensor, lambda _: next(inputs), self.example_voice)
        run = Pass(TensorCache(), mask, lengths=[])
        return self.treatment.restore_windows(windows, run, voice, lost=torch.zeros_like(mask)).latent.mT


class ClipGraph(Graph):
    """Whole clips. It cuts them into the windows of `Grid.cover`, and runs those as one batch."""

    def forward(self, codes: Tensor, voice: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
        """(batch, given, frames) -> (batch, latent, frames), and with the decoder (batch, frames * hop)."""
        grid = self.plan.model.grid
        width = grid.left + grid.step + grid.right
        batch_size, num_given, num_frames = codes.shape
        frames = torch.arange(num_frames)
        last_frame = frames[-1]

        # A window starts at every step. The last may be one that `cover` leaves out, and is not read.
        starts = torch.arange((num_frames + grid.step - 1) // grid.step) * grid.step
        covered = starts[:, None] + torch.arange(width)
        windows = codes[:, :, covered.minimum(last_frame)].transpose(1, 2).reshape(-1, num_given, width)
        latents = self._latent(windows, (covered <= last_frame).repeat(batch_size, 1), voice)

        last_window = (last_frame - width + grid.step).clamp(min=0) // grid.step
        window_of_frame = ((frames - grid.left).clamp(min=0) // grid.step).minimum(last_window)
        position = window_of_frame * (width - grid.step) + frames  # with the windows end to end
        latent = latents.reshape(batch_size, -1, self.given_codebooks.latent_size)[:, position].mT
        return (latent, self.plan.codec.decode_latent(latent)) if self.with_decoder else (latent,)


class StreamGraph(Graph):
    """One step of a stream on `grid`. Its result is `delay` frames behind its input, in which -1 is past the end.

    The state is one vector, which starts as zeros. It holds the counts of calls and of frames, the newest codes, and
    the decoder's memory.
    """

    def __init__(self, plan: Plan, depth: int, grid: Grid, *, with_decoder: bool) -> None:
        super().__init__(plan, depth, with_decoder=with_decoder)
        self.grid = grid = grid if plan.looks_ahead(depth) else replace(grid, right=0)
        self.delay = math.ceil(grid.right / grid.step) * grid.step
        self.num_held = grid.left + grid.step + self.delay
        held = torch.zeros(1, depth, self.num_held, dtype=torch.long)
        memory: Memory = {}
        if with_decoder:
            codec = plan.codec
            if not isinstance(codec, MimiCodec):
                raise GIRError(f"Only Mimi's decoder streams in an exported graph. Leave out {option('decoder')}.")
            self.decode = codec.decoder_layers()
            num_frames = math.ceil(codec.network.config.sliding_window / codec.network.config.latent_stride)
            self.decode(torch.zeros(1, num_frames, codec.codebooks.latent_size), [memory])  # fills the memory
        self.memory_names = list(memory)
        self.parts = {"calls": torch.tensor(0), "frames": torch.tensor(0), "codes": held, **memory}  # for their shapes
        self.state_size = sum(part.numel() for part in self.parts.values())

    def _step(self, codes: Tensor, state: Memory, voice: Sequence[Tensor]) -> Tensor:
        """Take in the codes, and give the (1, step, latent) that is due, from the window that `Grid.window` has."""
        left, step, right = self.grid.left, self.grid.step, self.grid.right
        num_new = (codes[0, 0] >= 0).sum()
        state["codes"] = torch.cat([state["codes"], codes], dim=2)[..., num_new + torch.arange(self.num_held)]
        state["frames"] = num_frames = state["frames"] + num_new
        due = (state["calls"] * step - self.delay).clamp(min=0)
        state["calls"] = state["calls"] + 1

        # The first window that reaches the end of the stream gives all its remaining frames.
        first = due.minimum((num_frames - right - 1).clamp(min=0) // step * step)
        start = (first - left).clamp(min=0)
        covered = start + torch.arange(left + step + right)
        mask = covered < (first + step + right).minimum(num_frames.clamp(min=1))
        window = state["codes"][..., (covered - num_frames + self.num_held).clamp(0, self.num_held - 1)]
        latent = self._latent(window, mask[None], voice)
        return latent[:, (due - start + torch.arange(step)).clamp(max=len(covered) - 1)]

    def forward(self, codes: Tensor, state: Tensor, voice: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
        """(1, given, step) and the state -> (1, latent, step), with the decoder (1, step * hop), and the next state."""
        pieces = zip(self.parts.items(), state.split([part.numel() for part in self.parts.values()]), strict=True)
        parts = {name: piece.view(part.shape).to(part.dtype) for (name, part), piece in pieces}
        has_begun = parts["calls"] * self.grid.step >= self.delay
        latent = self._step(codes, parts, voice) * has_begun
        outputs = [latent.mT]
        if self.with_decoder:
            memory = {name: parts[name] for name in self.memory_names}
            outputs.append(self.decode(latent, [memory])[..., 0] * has_begun)
            parts |= {name: part * has_begun for name, part in memory.items()}  # until then it stays zeros
        return (*outputs, torch.cat([part.flatten().float() for part in parts.values()]))
