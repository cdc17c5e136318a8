"""Importing this module gives `transformers.pipeline` the task `codec-resynthesis`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn
from transformers import AutoModel, Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from gir_hf.audio import AudioReader, as_rate
from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike
from gir_hf.core.locations import HubOptions
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.models.base import ResynthesisModel

OPTIONS = ("keep", "prompt", "num_codebooks", "decoding", "seed")


class CodecResynthesisPipeline(Pipeline):
    """Restores an audio file, `{"array", "sampling_rate"}` or `{"audio_codes"}`, or a list of those.

    Each result is `{"audio", "sampling_rate"}`, with the audio as a `(channels, samples)` array. A call takes `keep`,
    `prompt`, `num_codebooks`, `decoding` and `seed`, as [`Resynthesizer.decode`] does. `batch_size` is accepted, and
    changes no result: inputs go one by one, and each one's windows already run as a batch.

    Args:
        model ([`GIRForCodecResynthesis`] or a baseline):
            The model.
        codec (`str`, `os.PathLike`, [`Codec`] or `torch.nn.Module`, *optional*):
            Where the codec is, if it has moved, or a live model of it.
        hub_options (`dict`, *optional*):
            `token`, `cache_dir` and `local_files_only`, for the download of the codec.
        kwargs:
            Those of every pipeline, such as `device`.

    Example:

    ```python
    >>> import gir_hf.pipeline
    >>> from transformers import pipeline
    >>> restore = pipeline("codec-resynthesis", model=gir_hf.load_model("pocket"))
    >>> restore("speech.wav", keep=1)["sampling_rate"]
    16000
    ```
    """

    _load_tokenizer = False
    _load_feature_extractor = False
    _load_processor = False
    _load_image_processor = False
    _load_video_processor = False

    def __init__(
        self,
        model: ResynthesisModel,
        *,
        codec: PathLike | nn.Module | None = None,
        hub_options: HubOptions | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(model, **kwargs)
        found = codec_for(self.model, Path(self.model.name_or_path), codec, hub_options or {})
        self.resynthesizer = Resynthesizer(self.model, found, device=self.device)

    def __call__(self, inputs: object, *args: object, **kwargs: object) -> object:
        # transformers would pad a batch with a tokenizer or a feature extractor, and there is neither.
        return super().__call__(inputs, *args, **kwargs | {"batch_size": 1})

    def _sanitize_parameters(self, **kwargs: object) -> tuple[dict[str, object], ...]:
        if unknown := sorted(set(kwargs) - set(OPTIONS)):
            raise GIRError(f"This pipeline has no option {unknown[0]!r}. It takes: {', '.join(OPTIONS)}.")
        return {}, kwargs, {}

    def preprocess(self, inputs: PathLike | Mapping[str, object]) -> dict[str, object]:
        """Read a file, or check a mapping. The pipeline calls this itself.

        Args:
            inputs (`str`, `os.PathLike` or `dict`): One input.

        Returns:
            `dict`: With `"array"` and `"sampling_rate"`, or with `"audio_codes"`.

        Example:

        ```python
        >>> sorted(restore.preprocess("speech.wav"))
        ['array', 'sampling_rate']
        ```
        """
        if isinstance(inputs, str | os.PathLike):
            reader = AudioReader(Path(inputs))
            return {"array": reader.read(), "sampling_rate": reader.rate}
        fields = dict(inputs) if isinstance(inputs, Mapping) else {}
        if "raw" in fields:
            fields.setdefault("array", fields["raw"])
        if "audio_codes" not in fields and not {"array", "sampling_rate"} <= fields.keys():
            raise GIRError("Give a file name, {'array': ..., 'sampling_rate': ...} or {'audio_codes': ...}.")
        return fields

    def _forward(self, inputs: dict[str, Any], keep: int | None = None, **options: Any) -> dict[str, object]:
        gir = self.resynthesizer
        if "audio_codes" in inputs:
            audio = gir.decode(inputs["audio_codes"], keep=keep, **options)
            return {"audio": audio.numpy(), "sampling_rate": gir.sampling_rate}
        rate = as_rate(inputs["sampling_rate"])
        audio = gir.resynthesize(inputs["array"], sampling_rate=rate, keep=keep or 1, **options)
        return {"audio": audio.numpy(), "sampling_rate": rate}

    def postprocess(self, outputs: dict[str, object]) -> dict[str, object]:
        """Pass the result on as it is. The pipeline calls this itself.

        Args:
            outputs (`dict`): `"audio"`, of shape `(channels, samples)`, and `"sampling_rate"`.

        Returns:
            `dict`: The same.

        Example:

        ```python
        >>> result = restore.postprocess({"audio": waveform[None], "sampling_rate": 16000})
        ```
        """
        return outputs


PIPELINE_REGISTRY.register_pipeline("codec-resynthesis", CodecResynthesisPipeline, pt_model=AutoModel, type="audio")
