"""A model and its codec, from sound to codes and back."""

import copy
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, Unpack, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from gir_hf.audio import as_rate, as_waveform, limit_blocks, loudness, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import CodesLike, check_keep, least_depth
from gir_hf.core.devices import pick_device, pick_dtype
from gir_hf.core.errors import GIRError, check_keywords, option
from gir_hf.core.files import PathLike, atomic, is_vacant
from gir_hf.core.locations import HUB_KEYWORDS, Hub, HubOptions, for_other_repository, locate_model
from gir_hf.inference.encoding import normalized
from gir_hf.inference.frames import Frames, Keep, depths_of_clips
from gir_hf.inference.plan import Plan
from gir_hf.inference.prompts import PromptLike, VoicePrompt, read_prompt
from gir_hf.inference.request import Request
from gir_hf.inference.streaming import Stream, push_streams
from gir_hf.models.auto import load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.tokens.layouts import Layout, find_layout

if TYPE_CHECKING:  # imported on use, which keeps transformers' generators and codecs out of start-up
    from gir_hf.inference.generators.hooks import Generator
    from gir_hf.inference.generators.streamer import AudioStreamer

CODEC_FOLDER = "codec"


class DecodeOptions(TypedDict, total=False):
    """The keywords of `Resynthesizer.decode`, for type checkers."""

    keep: Keep
    prompt: PromptLike | None
    prompts: Sequence[PromptLike | None] | None
    num_codebooks: int | None
    decoding: str | None
    attention_mask: Tensor | ArrayLike | None
    layout: str | Layout | None
    seed: int | None


def codec_for(model: ResynthesisModel, folder: Path, codec: PathLike | nn.Module | None, hub: HubOptions) -> Codec:
    """The codec that was asked for, else the one that the checkpoint in `folder` names or holds."""
    if isinstance(codec, nn.Module):
        return Codec.wrap(codec)
    if codec:
        return Codec.from_pretrained(codec, **for_other_repository(hub, None))
    config = model.config
    if config.codec is None and not (folder / CODEC_FOLDER).is_dir():
        raise GIRError(f"This model does not say where its codec is. Give {option('codec')}.")
    source = config.codec or folder / CODEC_FOLDER
    revision = config.codec_revision if config.codec else None
    try:
        return Codec.from_pretrained(source, adapter=config.codec_adapter, **for_other_repository(hub, revision))
    except GIRError as error:
        raise GIRError(f"The model's codec did not open. {error} If it has moved, give {option('codec')}.") from error


class Resynthesizer(nn.Module):
    """A model with its codec: predicts the missing codebooks, and decodes the result.

    Codes are `(batch_size, codebooks, frames)`, and waveforms `(channels, samples)`. Results are on the CPU.

    Args:
        model ([`GIRForCodecResynthesis`] or a baseline):
            It is moved to `device` and put in eval mode.
        codec ([`Codec`] or `torch.nn.Module`):
            The codec that the model was trained for, or its live model. Any other is refused.
        device (`str` or `torch.device`, *optional*, defaults to `"auto"`):
            Where to run. `"auto"` is a GPU if there is one.
        dtype (`str` or `torch.dtype`, *optional*, defaults to `"auto"`):
            The model's arithmetic: fp32, bf16 or int8. `"auto"` is bf16 where that is faster.
            Named, bf16 reaches the codec's decoder too where the hardware has it, and int8 reaches Mimi's.
            The decoder is otherwise exact.

    Example:

    ```python
    >>> from gir_hf import Resynthesizer
    >>> gir = Resynthesizer.from_pretrained("pocket")
    >>> gir.decode([[[17, 903, 44]]]).shape
    torch.Size([1, 576])
    ```
    """

    def __init__(
        self,
        model: ResynthesisModel,
        codec: Codec | nn.Module,
        *,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "auto",
    ) -> None:
        super().__init__()
        wrapped = Codec.wrap(codec).matched_to(model.codebooks)
        check_same_codec(
            (f"the model for {model.config.codec}", model.codebooks.fingerprint),
            (f"the codec {wrapped.name or 'given'}", wrapped.codebooks.fingerprint),
        )
        self.model = model
        self.codec = wrapped
        self.to(pick_device(device)).eval()
        self.dtype = pick_dtype(dtype, model.device, model.config.hidden_size)
        if self.dtype not in model.precisions:
            choices = " or ".join(model.precisions)
            raise GIRError(f"This baseline has no {self.dtype} path. Choose {choices} with {option('dtype')}.")
        self.codec = wrapped.decoding_in(dtype)
        self._recent_prompts = OrderedDict[Hashable, VoicePrompt]()

    @classmethod
    def from_pretrained(
        cls,
        name: PathLike = "pocket",
        *,
        codec: PathLike | Codec | nn.Module | None = None,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "auto",
        torch_dtype: str | torch.dtype | None = None,
        subfolder: str = "",
        **hub: Unpack[HubOptions],
    ) -> Self:
        """Open a checkpoint, and the codec that it names.

        Args:
            name (`str` or `os.PathLike`, *optional*, defaults to `"pocket"`):
                A bundled name (`"mimi"`, `"pocket"`), a folder or a Hub id.
            codec (`str`, `os.PathLike`, [`Codec`] or `torch.nn.Module`, *optional*):
                Where the codec is, if it has moved, or a live model of it that is loaded already.
            device, dtype (*optional*): As in the class. `torch_dtype` is transformers' older name for `dtype`.
            subfolder (`str`, *optional*): Where the checkpoint is inside that folder or repository.
            hub: `revision`, `token`, `cache_dir`, `local_files_only` and `force_download`, as in transformers.
        """
        check_keywords(hub, (*HUB_KEYWORDS, "subfolder", "codec", "device", "dtype"), "from_pretrained")
        folder = locate_model(name, subfolder=subfolder, **hub)
        model = load_model(folder)
        return cls(model, codec_for(model, folder, codec, hub), device=device, dtype=torch_dtype or dtype)

    def save_pretrained(self, folder: PathLike) -> None:
        """Write a new folder that opens anywhere. A codec that is neither bundled nor on the Hub goes with it."""
        if not is_vacant(Path(folder)):
            raise GIRError(f"{folder} is not empty. Choose a new folder.")
        name = self.codec.name
        can_be_named = name is not None and not Path(name).is_absolute()
        saved = copy.copy(self.model)  # the same weights under a configuration of its own
        saved.config = copy.deepcopy(self.model.config)
        saved.config.codec = name if can_be_named else None
        saved.config.codec_revision = self.codec.revision if can_be_named else None
        saved.config.codec_adapter = self.codec.adapter_name
        with atomic(Path(folder)) as scratch:
            saved.save_pretrained(scratch)
            if not can_be_named:
                self.codec.save_pretrained(scratch / CODEC_FOLDER)

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool = False,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str | None = None,
    ) -> str:
        """Upload the model, its codec or a pinned reference to it, and a card. Returns the commit's address.

        The arguments are those of transformers. With `private`, a repository that is public is refused.
        """
        return Hub.push(self, repo_id, private=private, token=token, revision=revision, commit_message=commit_message)

    def train(self, mode: bool = True) -> Self:
        """Stay in eval mode, also under a parent that trains. To train the model, call `.model.train()`."""
        return super().train(False)

    @property
    def sampling_rate(self) -> int:
        """The codec's rate, and so that of `decode` and `stream`."""
        return self.codec.sampling_rate

    @property
    def num_codebooks(self) -> int:
        """How many codebooks the model knows. The codec may have more, which pass through if they are given."""
        return self.model.codebooks.count

    def prepare_prompt(self, prompt: PromptLike) -> VoicePrompt:
        """Check and encode a voice prompt. Use a voice only with its owner's consent.

        `prompt=` does this by itself, and remembers the last eight prompts. Call it to keep more, or to fail early.

        Args:
            prompt (path, `(waveform, rate)`, or codes of shape `(1, codebooks, frames)`):
                1 to 60 s of the speaker: an audio or token file, a waveform with its rate (also as
                `{"array": ..., "sampling_rate": ...}`), or codes with more codebooks than will be given.

        Returns:
            `VoicePrompt`: What `prompt=` takes.
        """
        return read_prompt(prompt, self.codec, self._recent_prompts, normalize=self.model.config.normalized_audio)

    def plan(self, request: Request) -> Plan:
        """Settle a request. Every way of restoring goes through the result."""
        if request.prompt is not None:
            request = replace(request, prompt=self.prepare_prompt(request.prompt))
        return Plan(self.model, self.codec, self.dtype, request)

    def _layout(self, layout: str | Layout | None) -> Layout | None:
        if layout is None:
            return None
        found = find_layout(layout)
        found.check_codec(self.codec.family, self.codec.sampling_rate)
        return found

    def encode(self, waveform: Tensor | ArrayLike, *, sampling_rate: int, keep: int | None = None) -> Tensor:
        """Turn a waveform into codes. For a model with `normalized_audio`, it is brought to -16 LUFS first.

        Args:
            waveform (`torch.Tensor` or array of shape `(samples,)`, `(channels, samples)` or `(samples, channels)`):
                Floats within -1..1, or 16- or 32-bit integers.
            sampling_rate (`int`):
                The waveform's rate. It is resampled to the codec's.
            keep (`int`, *optional*):
                How many codebooks to give, up to all of the codec's. By default, all that the model knows.

        Returns:
            `torch.LongTensor` of shape `(channels, keep, frames)`: The codes.
        """
        if keep is None:
            keep = min(self.num_codebooks, self.codec.codebooks.count)
        check_keep(keep, self.codec.codebooks.count)
        rate = as_rate(sampling_rate)
        samples = as_waveform(waveform, rate)
        if self.model.config.normalized_audio:
            samples = normalized(samples, rate)
        return self.codec.encode(samples, num_codebooks=keep, sampling_rate=rate).cpu()

    @overload
    def decode(
        self, codes: CodesLike, *, return_lengths: Literal[False] = False, **options: Unpack[DecodeOptions]
    ) -> Tensor: ...

    @overload
    def decode(
        self, codes: CodesLike, *, return_lengths: Literal[True], **options: Unpack[DecodeOptions]
    ) -> tuple[Tensor, Tensor]: ...

    def decode(
        self,
        codes: CodesLike,
        *,
        keep: Keep = None,
        prompt: PromptLike | None = None,
        prompts: Sequence[PromptLike | None] | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        attention_mask: Tensor | ArrayLike | None = None,
        layout: str | Layout | None = None,
        seed: int | None = None,
        return_lengths: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Predict the missing codebooks, and decode.

        Args:
            codes (`torch.Tensor`, array or lists of shape `(batch_size, codebooks, frames)`):
                The first codebooks, up to all of the codec's. In a list, `(codebooks, frames)` clips may differ in
                shape, and may be empty.
            keep (`int`, or integers of shape `(batch_size,)` or `(batch_size, frames)`, *optional*):
                Start from only this many of them. For a frame, 0 means that it is lost, and so concealed. A
                clip's deepest frames serve as its prompt.
            prompt (*optional*):
                The speaker's voice, in any form that [`~Resynthesizer.prepare_prompt`] takes. It serves every clip.
            prompts (`list`, *optional*):
                A voice for each clip, or `None` for one that has no prompt.
            num_codebooks (`int`, *optional*):
                The given and the predicted codebooks together, so the given number means that nothing is predicted.
                By default, the checkpoint's own choice. Unless `decoding` is named, that is also the most.
            decoding (`str`, *optional*):
                `"soft"`, `"nearest"` (the paper's rule) or `"sample"`. By default, the checkpoint's own choice.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros. With a layout, ones for the real steps or tokens.
            layout (`str` or [`Layout`], *optional*):
                The generator whose raw output `codes` is.
            seed (`int`, *optional*):
                The seed of `"sample"`.
            return_lengths (`bool`, *optional*, defaults to `False`):
                Whether to return each clip's length too.

        Returns:
            `torch.Tensor` of shape `(batch_size, frames * hop)`: The sound at `sampling_rate`, with silence after
            clips that end early. With `return_lengths`, also their lengths in samples, of shape `(batch_size,)`.

        Example:

        ```python
        >>> restored = gir.decode(codes, keep=1)
        >>> plain = gir.decode(codes[:, :1], num_codebooks=1)
        >>> clips = [codes[0, :1], codes[0, :2, :9]]
        >>> audio, lengths = gir.decode(clips, prompts=["speech.wav", None], return_lengths=True)
        ```
        """
        frames = Frames.read(codes, self.codec.codebooks, keep=keep, mask=attention_mask, layout=self._layout(layout))
        num_clips, _, num_frames = frames.codes.shape
        plan = self.plan(Request(num_codebooks, decoding, seed, prompt))
        plan.check(least_depth(frames.codes))
        if prompts is None and 0 < num_frames == min(frames.lengths):  # the codec can take them together too
            audio = torch.cat(list(plan.sound(frames.codes)), dim=1)
        else:
            voices = None if prompts is None else self._prompt_for_each(frames, plan, prompts)
            audio = torch.zeros(num_clips, num_frames * self.codec.hop)
            for row, sound in zip(audio, plan.sound_of_clips(frames.clips, voices), strict=True):
                row[: len(sound)] = sound
        return (audio, torch.tensor(frames.lengths) * self.codec.hop) if return_lengths else audio

    def _prompt_for_each(
        self, frames: Frames, plan: Plan, prompts: Sequence[PromptLike | None]
    ) -> list[VoicePrompt | None]:
        if plan.prompt is not None or not isinstance(prompts, list | tuple) or len(prompts) != len(frames.codes):
            raise GIRError(
                f"Give either {option('prompt')} for all the clips, or {option('prompts')} as a list of "
                f"{len(frames.codes)}, with a voice or None for each."
            )
        voices = [None if prompt is None else self.prepare_prompt(prompt) for prompt in prompts]
        for voice, clip in zip(voices, frames.clips, strict=True):
            plan.warn_if_unused(voice, least_depth(clip))
        return voices

    def resynthesize(
        self,
        waveform: Tensor | ArrayLike,
        *,
        sampling_rate: int,
        keep: int = 1,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Encode a waveform, keep its first codebooks, and restore it from those.

        Args:
            waveform, sampling_rate: As in [`~Resynthesizer.encode`].
            keep (`int`, *optional*, defaults to 1): How many codebooks to start from.
            prompt, num_codebooks, decoding, seed (*optional*): As in [`~Resynthesizer.decode`].

        Returns:
            `torch.Tensor` of shape `(channels, samples)`: At the waveform's own rate, length and loudness.
        """
        rate = as_rate(sampling_rate)
        samples = as_waveform(waveform, rate)
        check_keep(keep, self.codec.codebooks.count)
        plan = self.plan(Request(num_codebooks, decoding, seed, prompt))
        plan.check(keep)
        pieces = (piece.numpy() for piece in plan.sound(self.encode(samples, sampling_rate=rate, keep=keep)))
        leveled = loudness.at_level(pieces, self.sampling_rate, loudness.measure([samples], rate)[0])
        blocks = limit_blocks(resample_blocks(leveled, self.sampling_rate, rate), samples.shape[1])
        return torch.from_numpy(np.concatenate(list(blocks), axis=1))

    def stream(
        self,
        *,
        look_ahead: float | None = None,
        keep: Keep = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        layout: str | Layout | None = None,
        seed: int | None = None,
    ) -> Stream:
        """Restore frames as they arrive.

        Args:
            look_ahead (`float`, *optional*):
                A frame's sound comes out once at most this many seconds of later frames have arrived. The default is
                0.08 with Mimi, and at most 0.32. A frame with nothing to predict waits only for the codec's decoder.
            layout (`str` or [`Layout`], *optional*): The generator whose raw steps or tokens will be pushed.
            keep (`int`, or integers of shape `(batch_size,)`, *optional*):
                Start from only this many codebooks. A count for each frame goes to `push`.
            prompt, num_codebooks, decoding, seed (*optional*): As in [`~Resynthesizer.decode`].

        Returns:
            [`Stream`]: Call its `push` with each piece of codes, `lose` for lost frames, and `flush` at the end.
        """
        plan = self.plan(Request(num_codebooks, decoding, seed, prompt))
        depths = None if keep is None else depths_of_clips(keep, self.codec.codebooks.count)
        if depths is not None:
            plan.check(int(np.min(depths)))
        elif decoding is not None:
            self.model.check_request(1, 1, decoding)
        return Stream(plan, look_ahead=look_ahead, layout=self._layout(layout), keep=depths)

    def push_streams(
        self, codes: Mapping[Stream, CodesLike], *, keep: Mapping[Stream, Keep] | None = None
    ) -> dict[Stream, Tensor]:
        """Push into several streams at once, which with Mimi is up to twice as fast as one by one.

        A stream joins by being named here, and leaves by its `flush`. Each gives the sound that it gives alone.

        Args:
            codes (`dict`): For each stream that has something new, what its `push` would take.
            keep (`dict`, *optional*): For any of them, the `keep` of its `push`.

        Returns:
            `dict`: For each of those streams, the sound that is ready.

        Example:

        ```python
        >>> anna, ben = gir.stream(prompt="speech.wav"), gir.stream()
        >>> sounds = gir.push_streams({anna: codes[:, :1, :40], ben: codes[:, :2, :3]})
        ```
        """
        return push_streams(self.codec, codes, keep or {})

    @contextmanager
    def attach(
        self,
        generator: "Generator",
        *,
        keep: int | None = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
    ) -> Iterator[None]:
        """Make a generator's own `generate` return restored sound, inside a `with` block.

        The block serves only the thread or asyncio task that entered it, and the streamers that are made in it.
        CSM's depth decoder stops at `keep`, and Bark's fine stage is skipped. On exit the generator is as it was.

        Args:
            generator (`torch.nn.Module`, `Pipeline` or `DiaProcessor`):
                transformers' CSM, Bark, MusicGen or Moshi, or Dia's processor, also inside a pipeline, PEFT or
                `torch.compile`. It must use this model's codec.
            keep (`int`, *optional*): How many of its codebooks to use. The default is all that it emits.
            prompt, num_codebooks, decoding, seed (*optional*): As in [`~Resynthesizer.decode`].

        Example:

        ```python
        >>> with gir.attach(csm, keep=4, prompt="voice.wav"):  # doctest: +SKIP
        ...     audio = csm.generate(**inputs, output_audio=True)
        ```
        """
        from gir_hf.inference.generators.attaching import Block, block_of
        from gir_hf.inference.generators.hooks import Order, plug_for

        plug = plug_for(generator, self.codec)
        if block_of(plug.generator):
            raise GIRError(f"This {type(plug.generator).__name__} is attached already. Leave that `with` block first.")
        keep = plug.num_codebooks if keep is None else check_keep(keep, plug.num_codebooks, "the generator")
        plan = self.plan(Request(num_codebooks, decoding, seed, prompt))
        plan.check(keep)
        with Block(plug, Order(plan, keep)).entered():
            yield

    def streamer(
        self,
        source: "Generator | Layout | str",
        *,
        layout: str | Layout | None = None,
        look_ahead: float | None = None,
        keep: int | None = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
        timeout: float | None = None,
    ) -> "AudioStreamer":
        """Make a streamer for transformers' `generate(streamer=...)`. Inside `attach`, it takes that block's options.

        Args:
            source (`torch.nn.Module`, `Pipeline`, `DiaProcessor`, [`Layout`] or `str`):
                The model that will generate, or only the layout of its steps.
            layout (`str` or [`Layout`], *optional*): For a model other than CSM, how it arranges its codes.
            look_ahead, keep, prompt, num_codebooks, decoding, seed (*optional*): As in [`~Resynthesizer.stream`].
            timeout (`float`, *optional*): The most seconds to wait for a step.

        Returns:
            [`AudioStreamer`]: It yields `(channels, samples)` tensors, for one item of one call.
        """
        from gir_hf.inference.generators.streamer import AudioStreamer, find_source

        found = find_source(source, layout, self.codec)
        options: dict[str, Any]
        options = {"keep": keep, "prompt": prompt, "num_codebooks": num_codebooks, "decoding": decoding, "seed": seed}
        if found.block:
            inherited = {"keep": found.block.order.keep, **vars(found.block.order.plan.request)}
            options = {name: inherited[name] if value is None else value for name, value in options.items()}
        return AudioStreamer(self.stream(look_ahead=look_ahead, layout=found.layout, **options), found, timeout)
