"""A model and its codec, from sound to codes and back."""

import copy
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self, TypedDict, Unpack, cast, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from gir_hf.audio import as_rate, as_waveform, limit_blocks, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import MISSING, CodesLike, check_codes, check_padded_codes
from gir_hf.core.devices import pick_device, pick_dtype
from gir_hf.core.errors import GIRError, check_keywords, option
from gir_hf.core.files import PathLike, atomic, is_vacant
from gir_hf.core.locations import HUB_KEYWORDS, HubOptions, for_other_repository, locate_model
from gir_hf.inference.encoding import encode_waveform
from gir_hf.inference.given import Keep, check_keep, cut_to, least_depth
from gir_hf.inference.prompts import PromptLike, PromptReader, VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.inference.restoration import Restoration
from gir_hf.inference.streaming import Stream, live_grid
from gir_hf.models.auto import load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.tokens.layouts import Layout, LiveLayout, find_layout, from_generator

if TYPE_CHECKING:  # imported on use, which keeps transformers' generators and codecs out of start-up
    from gir_hf.inference.generators.base import Generator
    from gir_hf.inference.generators.streamer import AudioStreamer

CODEC_FOLDER = "codec"


class DecodeOptions(TypedDict, total=False):
    """The keywords of `Resynthesizer.decode`, for type checkers."""

    keep: Keep
    prompt: PromptLike | None
    num_codebooks: int | None
    decoding: str | None
    attention_mask: Tensor | ArrayLike | None
    layout: str | Layout | None
    seed: int | None


def codec_for(model: ResynthesisModel, folder: Path, codec: PathLike | nn.Module | None, hub: HubOptions) -> Codec:
    """The codec that was asked for, else the one that the checkpoint in `folder` names or holds."""
    if isinstance(codec, nn.Module):
        return codec if isinstance(codec, Codec) else Codec.wrap(codec)
    if codec:
        return Codec.from_pretrained(codec, **for_other_repository(hub, None))
    config = model.config
    if config.codec is None and not (folder / CODEC_FOLDER).is_dir():
        raise GIRError(f"This model does not say where its codec is. Give {option('codec')}.")
    source = config.codec or folder / CODEC_FOLDER
    revision = config.codec_revision if config.codec else None
    return Codec.from_pretrained(source, adapter=config.codec_adapter, **for_other_repository(hub, revision))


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
        wrapped = (codec if isinstance(codec, Codec) else Codec.wrap(codec)).matched_to(model.codebooks)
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
        self._prompts = PromptReader()

    @classmethod
    def from_pretrained(
        cls,
        name: PathLike = "pocket",
        *,
        codec: PathLike | Codec | nn.Module | None = None,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "auto",
        torch_dtype: str | torch.dtype | None = None,
        **hub: Unpack[HubOptions],
    ) -> Self:
        """Open a checkpoint, and the codec that it names.

        Args:
            name (`str` or `os.PathLike`, *optional*, defaults to `"pocket"`):
                A bundled name (`"mimi"`, `"pocket"`), a folder or a Hub id.
            codec (`str`, `os.PathLike`, [`Codec`] or `torch.nn.Module`, *optional*):
                Where the codec is, if it has moved, or a live model of it that is loaded already.
            device (`str` or `torch.device`, *optional*, defaults to `"auto"`):
                Where to run.
            dtype (`str` or `torch.dtype`, *optional*, defaults to `"auto"`):
                The model's arithmetic: fp32, bf16 or int8, in any usual spelling.
            torch_dtype (`str` or `torch.dtype`, *optional*):
                transformers' older name for `dtype`.
            hub:
                `revision`, `token`, `cache_dir` and `local_files_only`, as in transformers.

        Returns:
            [`Resynthesizer`]: Ready to use.

        Example:

        ```python
        >>> gir = Resynthesizer.from_pretrained("pocket", device="cpu")
        ```
        """
        check_keywords(hub, (*HUB_KEYWORDS, "subfolder", "codec", "device", "dtype"), "from_pretrained")
        folder = locate_model(name, **hub)
        model = load_model(folder)
        codec_hub = {key: value for key, value in hub.items() if key in HUB_KEYWORDS}
        found = codec_for(model, folder, codec, cast(HubOptions, codec_hub))
        return cls(model, found, device=device, dtype=torch_dtype or dtype)

    def save_pretrained(self, folder: PathLike) -> None:
        """Write a new folder that opens anywhere. A codec that is neither bundled nor on the Hub goes with it.

        Args:
            folder (`str` or `os.PathLike`): It must be absent or empty.

        Example:

        ```python
        >>> gir.save_pretrained(folder / "my-copy")
        ```
        """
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
        """Upload the model, its codec or a pinned reference to it, and a card.

        Args:
            repo_id (`str`): `owner/name`. It is made if need be.
            private (`bool`, *optional*, defaults to `False`): Whether the repository must be private.
            token (`str`, *optional*): By default, that of `hf auth login` or `HF_TOKEN`.
            revision (`str`, *optional*): The branch to commit to.
            commit_message (`str`, *optional*): The commit's message.

        Returns:
            `str`: The address of the commit.

        Example:

        ```python
        >>> gir.push_to_hub("you/my-model", private=True)  # doctest: +SKIP
        ```
        """
        from gir_hf.hub.publishing import push

        return push(self, repo_id, private=private, token=token, revision=revision, commit_message=commit_message)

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

        Example:

        ```python
        >>> voice = gir.prepare_prompt((waveform, 16000))
        ```
        """
        return self._prompts.read(prompt, self.codec)

    def prepare(self, num_given: int, request: Request) -> Restoration:
        """Settle a request for that many given codebooks. Every way of restoring goes through the result."""
        if request.prompt is not None:
            request = replace(request, prompt=self.prepare_prompt(request.prompt))
        return Restoration(self.model, self.codec, self.dtype, num_given, request)

    def _layout(self, layout: str | Layout) -> Layout:
        found = find_layout(layout)
        found.check_codec(self.codec.family, self.codec.sampling_rate)
        return found

    def encode(self, waveform: Tensor | ArrayLike, *, sampling_rate: int, keep: int | None = None) -> Tensor:
        """Turn a waveform into codes.

        Args:
            waveform (`torch.Tensor` or array of shape `(samples,)`, `(channels, samples)` or `(samples, channels)`):
                Floats within -1..1, or 16- or 32-bit integers.
            sampling_rate (`int`):
                The waveform's rate. It is resampled to the codec's.
            keep (`int`, *optional*):
                How many codebooks to give, up to all of the codec's. By default, all that the model knows.

        Returns:
            `torch.LongTensor` of shape `(channels, keep, frames)`: The codes.

        Example:

        ```python
        >>> codes = gir.encode(waveform, sampling_rate=16000)
        ```
        """
        if keep is None:
            keep = min(self.num_codebooks, self.codec.codebooks.count)
        check_keep(keep, self.codec.codebooks.count)
        rate = as_rate(sampling_rate)
        return encode_waveform(self.codec, as_waveform(waveform, rate), rate, keep)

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
                The first codebooks, up to all of the codec's.
            keep (`int`, or integers of shape `(batch_size, frames)`, *optional*):
                Start from only this many of them. In an array, 0 marks a lost frame, which is concealed, and a
                clip's deepest frames serve as its prompt.
            prompt (*optional*):
                The speaker's voice, in any form that [`~Resynthesizer.prepare_prompt`] takes. It serves every clip.
            num_codebooks (`int`, *optional*):
                The given and the predicted codebooks together, so the given number means that nothing is predicted.
                By default, the checkpoint's own choice. Unless `decoding` is named, that is also the most.
            decoding (`str`, *optional*):
                `"soft"`, `"nearest"` (the paper's rule) or `"sample"`. By default, the checkpoint's own choice.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros.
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
        ```
        """
        request = Request(num_codebooks, decoding, seed, prompt)
        size = self.codec.codebooks.size
        most = self.codec.codebooks.count
        if layout is not None:
            if np.ndim(keep):
                raise GIRError(f"With a layout, {option('keep')} must be one number.")
            items = from_generator(codes, self._layout(layout), size=size, keep=cast(int | None, keep))
            arrays = [check_codes(clip, size=size, most=most, allow_missing=True)[0] for item in items for clip in item]
            num_frames = max(array.shape[1] for array in arrays)
        else:
            padded = cut_to(codes, keep, most=most)
            is_missing = padded == MISSING
            _, ends = check_padded_codes(np.where(is_missing, 0, padded), attention_mask, size=size, most=most)
            arrays = [array[:, :end] for array, end in zip(padded, ends, strict=True)]
            num_frames = padded.shape[2]
        clips = [torch.from_numpy(array) for array in arrays]
        lengths = [clip.shape[1] for clip in clips]
        restoration = self.prepare(min(map(least_depth, arrays)), request)
        if layout is None and attention_mask is None:
            audio = torch.cat(list(restoration.sound(torch.stack(clips))), dim=1)
        else:
            audio = pad_sequence(restoration.sound_of_clips(clips), batch_first=True)
            audio = nn.functional.pad(audio, (0, num_frames * self.codec.hop - audio.shape[1]))
        return (audio, torch.tensor(lengths) * self.codec.hop) if return_lengths else audio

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
            waveform (`torch.Tensor` or array of shape `(samples,)`, `(channels, samples)` or `(samples, channels)`):
                Floats within -1..1, or 16- or 32-bit integers.
            sampling_rate (`int`): The waveform's rate.
            keep (`int`, *optional*, defaults to 1): How many codebooks to start from.
            prompt (*optional*): As in [`~Resynthesizer.decode`].
            num_codebooks (`int`, *optional*): As in [`~Resynthesizer.decode`].
            decoding (`str`, *optional*): As in [`~Resynthesizer.decode`].
            seed (`int`, *optional*): As in [`~Resynthesizer.decode`].

        Returns:
            `torch.Tensor` of shape `(channels, samples)`: At the waveform's own rate and length.

        Example:

        ```python
        >>> restored = gir.resynthesize(waveform, sampling_rate=16000, keep=2)
        ```
        """
        rate = as_rate(sampling_rate)
        samples = as_waveform(waveform, rate)
        check_keep(keep, self.codec.codebooks.count)
        restoration = self.prepare(keep, Request(num_codebooks, decoding, seed, prompt))
        pieces = (piece.numpy() for piece in restoration.sound(encode_waveform(self.codec, samples, rate, keep)))
        blocks = limit_blocks(resample_blocks(pieces, self.sampling_rate, rate), samples.shape[1])
        return torch.from_numpy(np.concatenate(list(blocks), axis=1))

    def stream(
        self,
        *,
        look_ahead: float = 0.32,
        keep: int | None = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        layout: str | Layout | None = None,
        seed: int | None = None,
    ) -> Stream:
        """Restore frames as they arrive.

        Args:
            look_ahead (`float`, *optional*, defaults to 0.32):
                A frame's sound comes out once at most this many seconds of later frames have arrived.
            keep (`int`, *optional*): As in [`~Resynthesizer.decode`].
            prompt (*optional*): As in [`~Resynthesizer.decode`].
            num_codebooks (`int`, *optional*): As in [`~Resynthesizer.decode`].
            decoding (`str`, *optional*): As in [`~Resynthesizer.decode`].
            layout (`str` or [`Layout`], *optional*): The generator whose raw, delayed steps will be pushed.
            seed (`int`, *optional*): As in [`~Resynthesizer.decode`].

        Returns:
            `Stream`: Call its `push` with each piece of codes, and its `flush` at the end.

        Example:

        ```python
        >>> stream = gir.stream(look_ahead=0.32)
        >>> pieces = [stream.push(codes[:, :1]), stream.flush()]
        ```
        """
        voice = None if prompt is None else self.prepare_prompt(prompt)
        request = Request(num_codebooks, decoding, seed, voice)
        live_layout = LiveLayout(self._layout(layout), size=self.codec.codebooks.size, keep=keep) if layout else None
        grid = live_grid(self.model, self.codec, look_ahead)
        return Stream(lambda num_given: self.prepare(num_given, request), self.codec, grid, live_layout, keep)

    def attach(
        self,
        generator: "Generator",
        *,
        keep: int | None = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
    ) -> AbstractContextManager[None]:
        """Make a generator's own `generate` return restored sound, inside a `with` block.

        CSM's depth decoder stops at `keep`, and Bark's fine stage is skipped. On exit the generator is as it was.

        Args:
            generator (`PreTrainedModel` or `DiaProcessor`):
                transformers' CSM, Bark, MusicGen or Moshi, or Dia's processor. It must use this model's codec.
            keep (`int`, *optional*): How many of its codebooks to use. The default is all that it emits.
            prompt (*optional*): As in [`~Resynthesizer.decode`].
            num_codebooks (*optional*): As in [`~Resynthesizer.decode`].
            decoding (*optional*): As in [`~Resynthesizer.decode`].
            seed (*optional*): As in [`~Resynthesizer.decode`].

        Returns:
            A context manager.

        Example:

        ```python
        >>> with gir.attach(csm, keep=4, prompt="voice.wav"):  # doctest: +SKIP
        ...     audio = csm.generate(**inputs, output_audio=True)
        ```
        """
        from gir_hf.inference.generators.attaching import attached

        request = Request(num_codebooks, decoding, seed, prompt)
        return attached(generator, self.codec, lambda num_given: self.prepare(num_given, request), keep)

    def streamer(
        self,
        source: "Generator | Layout | str",
        *,
        look_ahead: float = 0.32,
        keep: int | None = None,
        prompt: PromptLike | None = None,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        seed: int | None = None,
        timeout: float | None = None,
    ) -> "AudioStreamer":
        """Make a streamer for transformers' `generate(streamer=...)`. Iterating over it yields sound.

        Args:
            source (`PreTrainedModel`, `DiaProcessor`, `Layout` or `str`):
                A CSM model or Dia's processor, whose codec is then checked, or the layout of the steps.
            look_ahead (*optional*): As in [`~Resynthesizer.stream`].
            keep (*optional*): As in [`~Resynthesizer.stream`].
            prompt (*optional*): As in [`~Resynthesizer.stream`].
            num_codebooks (*optional*): As in [`~Resynthesizer.stream`].
            decoding (*optional*): As in [`~Resynthesizer.stream`].
            seed (*optional*): As in [`~Resynthesizer.stream`].
            timeout (`float`, *optional*): Seconds to wait for a step, in case `generate` has failed.

        Returns:
            `AudioStreamer`: It yields `(channels, samples)` tensors, for one item of one call.

        Example:

        ```python
        >>> streamer = gir.streamer(csm, keep=4)  # doctest: +SKIP
        >>> Thread(target=csm.generate, kwargs={**inputs, "streamer": streamer}).start()  # doctest: +SKIP
        >>> pieces = list(streamer)  # doctest: +SKIP
        ```
        """
        from gir_hf.inference.generators.streamer import AudioStreamer, streamed_layout

        layout = streamed_layout(source, self.codec)
        stream = self.stream(
            look_ahead=look_ahead,
            keep=keep,
            prompt=prompt,
            num_codebooks=num_codebooks,
            decoding=decoding,
            layout=layout,
            seed=seed,
        )
        return AudioStreamer(stream, layout, timeout)
