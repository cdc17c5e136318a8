"""The calls that every method answers: `forward`, `complete` and `generate`."""

from dataclasses import dataclass, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from transformers.utils import ModelOutput

from gir_hf.core.codes import CodesLike, as_integers, check_padded_codes
from gir_hf.core.errors import GIRError
from gir_hf.models.batches import Completion, Gather, WindowBatch, no_gather
from gir_hf.models.kernels import Pass
from gir_hf.models.pretrained import GIRPreTrainedModel
from gir_hf.models.refining import Gains, Voice
from gir_hf.models.treatment import Treatment, choose, seeded


@dataclass
class ResynthesisOutput(ModelOutput):
    """The training `loss`, the head's `predictions`, and the transformer's `hidden_states`."""

    loss: Tensor | None = None
    predictions: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


def _decoding(decoding: str | None, do_sample: bool | None, temperature: float) -> str | None:
    """transformers' keywords for sampling, as one of our decodings."""
    if decoding is None and do_sample:
        decoding = "sample"
    if do_sample is not None and do_sample != (decoding == "sample"):
        raise GIRError(f"do_sample={do_sample} and decoding={decoding!r} disagree. Leave one of them out.")
    if not temperature > 0:
        raise GIRError(f"temperature= must be above 0, not {temperature}. For no chance at all, leave out do_sample=.")
    if temperature != 1 and decoding != "sample":
        raise GIRError("temperature= applies only to sampling. Give do_sample=True too.")
    return decoding


class ResynthesisModel(GIRPreTrainedModel):
    """The base of every method. A subclass gives `_predict` and `_loss` to train, and `_complete` to restore."""

    compares_frames = False  # whether the loss needs every process's frames at once

    def _predict(self, codes: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
        """From true codebooks, the (batch, targets, frames, width) predictions. Hidden states go into `states`."""
        raise NotImplementedError

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """The mean loss of the real frames."""
        raise NotImplementedError

    def _checked(self, codes: CodesLike, attention_mask: object) -> tuple[Tensor, list[int]]:
        array, lengths = check_padded_codes(codes, attention_mask, size=self.codebooks.size, most=self.codebooks.count)
        return torch.from_numpy(array).to(self.device, torch.long), lengths

    def _completion_of(self, codes: Tensor, first_index: int) -> Completion:
        """For predictions that are rows of their codebooks."""
        vectors = [self.codebooks.table(index)[row] for index, row in enumerate(codes.unbind(1), first_index)]
        return Completion(codes, torch.stack(vectors, dim=1), self.codebooks.latent(codes, start=first_index))

    def forward(
        self,
        audio_codes: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        *,
        output_hidden_states: bool | None = None,
        output_attentions: bool | None = None,
        return_dict: bool | None = None,
        gather: Gather = no_gather,
    ) -> ResynthesisOutput | tuple[object, ...]:
        """Predict each codebook from the true ones before it. Given all of them, compute the training loss too.

        Args:
            audio_codes (`torch.LongTensor` of shape `(batch_size, num_given, frames)`):
                The first codebooks, or all that the model knows.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros. By default, the frames whose labels are not -100.
            labels (`torch.LongTensor` of shape `(batch_size, num_codebooks, frames)`, *optional*):
                All the true codebooks, as `transformers.Trainer` passes them. They take the place of `audio_codes`.
            output_hidden_states (`bool`, *optional*):
                Whether to return the transformer's input, and the output of each of its layers.
            output_attentions (`bool`, *optional*):
                Refused if true, since the attention weights are never stored.
            return_dict (`bool`, *optional*):
                If false, the result is a tuple of the fields that are not `None`.
            gather (`Callable`, *optional*):
                Joins a tensor of every process along the batch, so that the loss is the global batch's.

        Returns:
            `ResynthesisOutput`: The `loss`, which is `None` unless all the codebooks are given. The `predictions` of
            shape `(batch_size, targets, frames, width)`, whose row k is for the codebook after row k of the codes.
            The `hidden_states`, each of shape `(batch_size, targets, frames, hidden_size)`.

        Example:

        ```python
        >>> loss = model(audio_codes=codes[..., :64]).loss
        >>> features = model(audio_codes=codes[:, :1, :64], output_hidden_states=True).hidden_states[-1]
        ```
        """
        if output_attentions:
            raise GIRError("This model does not keep its attention weights. Leave out output_attentions=.")
        if labels is not None and attention_mask is None:
            attention_mask = labels[:, 0] != -100
        codes, lengths = self._checked(audio_codes if labels is None else labels, attention_mask)
        is_whole = codes.shape[1] == self.codebooks.count
        if labels is not None and not is_whole:
            raise GIRError(f"labels= must hold all {self.codebooks.count} codebooks, and has {codes.shape[1]}.")
        if output_hidden_states is None:
            output_hidden_states = self.config.output_hidden_states
        states: list[Tensor] = []
        run = self._pass(lengths, codes.shape[2])
        predictions = self._predict(codes, run, states if output_hidden_states else None)
        output = ResynthesisOutput(
            loss=self._global_loss(predictions, codes, run.mask, gather) if is_whole else None,
            predictions=predictions,
            hidden_states=tuple(state.unflatten(0, (len(codes), -1)) for state in states) or None,
        )
        return output if (self.config.return_dict if return_dict is None else return_dict) else output.to_tuple()

    def _global_loss(self, predictions: Tensor, codes: Tensor, mask: Tensor, gather: Gather) -> Tensor:
        with torch.autocast(codes.device.type, enabled=False):
            if self.compares_frames:
                return self._loss(gather(predictions), gather(codes), gather(mask))
            num_frames = mask.sum()[None]
            return gather(num_frames * self._loss(predictions, codes, mask)).sum() / gather(num_frames).sum()

    def complete_windows(self, codes: Tensor, mask: Tensor, *, num_codebooks: int, decoding: str) -> Completion:
        """Predict single windows through transformers' stock backbone, with no check and no refiner."""
        return self._complete(WindowBatch(codes, Pass(self._kernel_cache, mask, lengths=[]), num_codebooks, decoding))

    def complete(
        self,
        audio_codes: CodesLike,
        attention_mask: Tensor | ArrayLike | None = None,
        *,
        num_codebooks: int | None = None,
        decoding: str = "nearest",
        generator: torch.Generator | None = None,
        precision: str = "fp32",
        voice: Voice | None = None,
        gains: Gains | None = None,
        lost: Tensor | None = None,
    ) -> Completion:
        """Predict the missing codebooks of clips of any length. Gradients pass through soft decoding.

        `audio_codes`, `attention_mask` and `num_codebooks` are as in [`~GIRForCodecResynthesis.generate`].

        Args:
            decoding (`str`, *optional*, defaults to `"nearest"`):
                `"nearest"`, `"soft"` or `"sample"`.
            generator (`torch.Generator`, *optional*):
                The randomness of `"sample"`.
            precision (`str`, *optional*, defaults to `"fp32"`):
                The arithmetic of this call: `"fp32"`, `"bf16"` or `"int8"`. The weights stay as they are.
            voice (`Voice`, *optional*):
                A prompt, as [`~GIRForCodecResynthesis.listen`] gives it.
            gains (`dict`, *optional*):
                The refiner's gains, in place of the calibrated ones.
            lost (`torch.BoolTensor` of shape `(batch_size, frames)`, *optional*):
                Frames whose codes only stand in for lost ones. The refiner conceals them, under soft decoding.

        Returns:
            `Completion`: For the predicted codebooks alone, their `codes` `(batch_size, predicted, frames)`, their
            `vectors` `(batch_size, predicted, frames, dim)`, and the `latent` `(batch_size, latent_size, frames)`
            that they add to the decoder's input.

        Example:

        ```python
        >>> added = model.complete(codes[:, :1], num_codebooks=3, decoding="soft").latent
        ```
        """
        codes, lengths = self._checked(audio_codes, attention_mask)
        depth = codes.shape[1]
        total = self.codebooks.count if num_codebooks is None else num_codebooks
        choice = choose(self, depth, decoding, total)
        if gains is not None:
            choice["gains"] = dict(gains)
        treatment = Treatment.of(self, self.codebooks, depth, choice, precision)
        if lost is not None:
            lost = lost.to(self.device)
            treatment = treatment.for_lost if decoding == "soft" else treatment
        voice = voice if treatment.is_refined else None
        whole = rows = treatment.restore(codes, lengths, voice=voice, lost=lost, generator=generator)
        if treatment.last_predicted != total:  # the refiner stood for later codebooks, whose rows are wanted too
            rows = treatment.unrefined(total).restore(codes, lengths)
        is_real = self._pass(lengths, codes.shape[2]).mask[:, None]
        return rows._replace(latent=(whole.latent - self.codebooks.latent(codes)) * is_real)

    @torch.no_grad()
    def generate(
        self,
        audio_codes: CodesLike,
        attention_mask: Tensor | ArrayLike | None = None,
        *,
        num_codebooks: int | None = None,
        decoding: str | None = None,
        do_sample: bool | None = None,
        temperature: float = 1.0,
        seed: int | None = None,
    ) -> Tensor:
        """Predict the missing codes. By default they are the tokens of the checkpoint's best sound.

        Args:
            audio_codes (`torch.Tensor`, array or lists of shape `(batch_size, num_given, frames)`):
                The first codebooks.
            attention_mask (`torch.Tensor` of shape `(batch_size, frames)`, *optional*):
                Ones for each clip's real frames, then zeros. Padding comes back as 0. Each clip gets what it would get
                alone, except in sampling, where its draws depend on the rest of the batch.
            num_codebooks (`int`, *optional*):
                The given and the predicted codebooks together. By default, all that the model knows.
            decoding (`str`, *optional*):
                `"nearest"` is the paper's rule, `"sample"` draws each row, and `"soft"` quantises the soft prediction.
                By default, the checkpoint's own choice, which for the paper's models is `"nearest"`.
            do_sample (`bool`, *optional*):
                transformers' name for `decoding="sample"`.
            temperature (`float`, *optional*, defaults to 1.0):
                Sampling divides the logits by this.
            seed (`int`, *optional*):
                The seed of sampling.

        Returns:
            `torch.LongTensor` of shape `(batch_size, num_codebooks, frames)`: The given rows, then the predicted.

        Example:

        ```python
        >>> all_codes = model.generate(codes[:, :1])
        >>> as_in_the_paper = model.generate(codes[:, :1], decoding="nearest")
        >>> varied = model.generate(codes[:, :1], do_sample=True, temperature=0.7)
        ```
        """
        decoding = _decoding(decoding, do_sample, temperature)
        codes, lengths = self._checked(audio_codes, attention_mask)
        batch_size, depth, num_frames = codes.shape
        total = self.codebooks.count if num_codebooks is None else num_codebooks
        treatment = Treatment.of(self, self.codebooks, depth, choose(self, depth, decoding))
        treatment = replace(treatment, temperature=temperature)
        self.check_request(depth, total, treatment.decoding)
        as_rows = treatment.picks_rows(is_named=decoding is not None)
        was_training = self.training
        try:
            if was_training:
                self.eval()
            tokens = treatment.tokens(codes, total, lengths, as_rows=as_rows, generator=seeded(seed, self.device))
        finally:
            if was_training:
                self.train()
        given = torch.from_numpy(as_integers(audio_codes)).to(tokens).reshape(batch_size, -1, num_frames)
        return torch.cat([given, tokens[:, depth:] * self._pass(lengths, num_frames).mask[:, None]], dim=1)
