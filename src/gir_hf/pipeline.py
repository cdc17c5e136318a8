"""Importing this module gives `transformers.pipeline` the task `codec-resynthesis`."""

import os
from collections.abc import Iterable, Mapping, Sized
from pathlib import Path
from typing import Any

from torch import nn
from transformers import AutoModel, Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from gir_hf.audio import read_audio
from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike
from gir_hf.core.locations import HubOptions
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.models.base import ResynthesisModel

OPTIONS = ("keep", "prompt", "num_codebooks", "decoding", "seed")


class CodecResynthesisPipeline(Pipeline):
    """Restores audio or `{"audio_codes"}`, or a list or a data set's column of those.

    Audio is a file, its bytes, `{"array", "sampling_rate"}`, a cell of a data set's audio column, or an earlier result.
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
        is_column = type(inputs).__module__.startswith("datasets.") and not isinstance(inputs, Mapping)
        if is_column and isinstance(inputs, Iterable):  # a streamed one gives its results one by one
            inputs = list(inputs) if isinstance(inputs, Sized) else (cell for cell in inputs)
        # transformers would pad a batch with a tokenizer or a feature extractor, and there is neither.
        return super().__call__(inputs, *args, **kwargs | {"batch_size": 1})

    def _sanitize_parameters(self, **kwargs: object) -> tuple[dict[str, object], ...]:
        if unknown := sorted(set(kwargs) - set(OPTIONS)):
            raise GIRError(f"This pipeline has no option {unknown[0]!r}. It takes: {', '.join(OPTIONS)}.")
        return {}, kwargs, {}

    def preprocess(self, inputs: object) -> dict[str, object]:
        """Give codes as they are, and any form of audio as a waveform with its rate."""
        if isinstance(inputs, Mapping) and "audio_codes" in inputs:
            return dict(inputs)
        audio = read_audio(inputs, inputs if isinstance(inputs, str | os.PathLike) else "The audio")
        if audio is None:
            raise GIRError(
                "Give a file name, {'array': ..., 'sampling_rate': ...}, a cell of a data set's audio column, "
                "or {'audio_codes': ...}."
            )
        return {"array": audio[0], "sampling_rate": audio[1]}

    def _forward(self, inputs: dict[str, Any], keep: int | None = None, **options: Any) -> dict[str, object]:
        gir = self.resynthesizer
        if "audio_codes" in inputs:
            audio = gir.decode(inputs["audio_codes"], keep=keep, **options)
            return {"audio": audio.numpy(), "sampling_rate": gir.sampling_rate}
        rate = inputs["sampling_rate"]
        audio = gir.resynthesize(inputs["array"], sampling_rate=rate, keep=1 if keep is None else keep, **options)
        return {"audio": audio.numpy(), "sampling_rate": rate}

    def postprocess(self, outputs: dict[str, object]) -> dict[str, object]:
        """Pass the result on as it is."""
        return outputs


PIPELINE_REGISTRY.register_pipeline("codec-resynthesis", CodecResynthesisPipeline, pt_model=AutoModel, type="audio")
