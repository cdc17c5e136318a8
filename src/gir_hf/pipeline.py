"""Importing this module gives `transformers.pipeline` the task `codec-resynthesis`."""

import os
from pathlib import Path
from typing import Any

from transformers import AutoModel, Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from gir_hf.audio import AudioReader
from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for

OPTIONS = ("keep", "num_codebooks", "decoding", "seed")


class CodecResynthesisPipeline(Pipeline):
    """Takes an audio file, {"array", "sampling_rate"} or {"audio_codes"}; gives {"audio", "sampling_rate"}.

    `hub_options` (token, cache_dir, local_files_only) apply to the download of the codec.
    """

    _load_tokenizer = _load_feature_extractor = _load_processor = False
    _load_image_processor = _load_video_processor = False

    def __init__(self, model: Any, *, codec: Any = None, hub_options: HubOptions | None = None, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        codec = codec_for(self.model, Path(self.model.name_or_path), codec, hub_options or {})
        self.resynthesizer = Resynthesizer(self.model, codec, device=self.device)

    def _sanitize_parameters(self, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        if unknown := sorted(set(kwargs) - set(OPTIONS)):
            raise GIRError(f"This pipeline has no option {unknown[0]!r}. It takes: {', '.join(OPTIONS)}.")
        return {}, kwargs, {}

    def preprocess(self, inputs: Any) -> dict[str, Any]:
        if isinstance(inputs, str | os.PathLike):
            reader = AudioReader(Path(inputs))
            return {"array": reader.read(), "sampling_rate": reader.rate}
        if isinstance(inputs, dict) and "raw" in inputs:
            inputs = {"array": inputs["raw"], **inputs}
        if not isinstance(inputs, dict) or not ("audio_codes" in inputs or {"array", "sampling_rate"} <= set(inputs)):
            raise GIRError("Give a file name, {'array': ..., 'sampling_rate': ...} or {'audio_codes': ...}.")
        return inputs

    def _forward(self, inputs: dict[str, Any], keep: int | None = None, **options: Any) -> dict[str, Any]:
        gir = self.resynthesizer
        if "audio_codes" in inputs:
            audio = gir.decode(as_integers(inputs["audio_codes"])[..., :keep, :], **options)
            return {"audio": audio, "sampling_rate": gir.sampling_rate}
        rate = inputs["sampling_rate"]
        return {
            "audio": gir.resynthesize(inputs["array"], sampling_rate=rate, keep=keep or 1, **options),
            "sampling_rate": rate,
        }

    def postprocess(self, outputs: dict[str, Any]) -> dict[str, Any]:
        return {"audio": outputs["audio"].numpy(), "sampling_rate": outputs["sampling_rate"]}


PIPELINE_REGISTRY.register_pipeline("codec-resynthesis", CodecResynthesisPipeline, pt_model=AutoModel, type="audio")
