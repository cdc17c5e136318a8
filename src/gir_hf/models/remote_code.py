"""The few lines that a checkpoint carries, so that transformers opens it with `trust_remote_code=True` alone.

They only import the installed package. Our own loaders never read them.
"""

from pathlib import Path

from transformers import PreTrainedModel

from gir_hf.core.files import write_text

MODULE = "modeling_gir"
SOURCE = '''"""Lets transformers open this checkpoint. The model's code is in the installed package gir_hf."""

from gir_hf.models.auto import MODELS
from gir_hf.pipeline import CodecResynthesisPipeline

Model = MODELS["{model_type}"]
Config = Model.config_class
'''
# For a `pipeline` call that names no task. Under the name codec-resynthesis, every call would have to trust the file.
DEFAULT_TASK = "gir-resynthesis"


def name_in_config(model: PreTrainedModel) -> None:
    """Make the configuration point to the file."""
    pipeline = {"impl": f"{MODULE}.CodecResynthesisPipeline", "pt": ["AutoModel"]}
    model.config.auto_map = {"AutoConfig": f"{MODULE}.Config", "AutoModel": f"{MODULE}.Model"}
    model.config.custom_pipelines = {DEFAULT_TASK: pipeline}


def write_file(model: PreTrainedModel, folder: Path) -> None:
    """Write the file that the configuration points to."""
    write_text(folder / f"{MODULE}.py", SOURCE.format(model_type=model.config.model_type))
