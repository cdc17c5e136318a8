"""Trace a restoration, check the result under onnxruntime, and save it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor

from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.files import atomic
from gir_hf.inference.export.graph import RestorationGraph
from gir_hf.inference.restoration import Restoration

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
OPSET = 18
TOLERANCE = 1e-3  # of the peak
MOST_BYTES = 2**31  # of one ONNX file


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """torch's exporter remarks on its own internals, which no user can act on."""
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(previous)


def _random_codes(restoration: Restoration, batch_size: int, num_frames: int) -> Tensor:
    shape = (batch_size, restoration.num_given, num_frames)
    return torch.randint(restoration.codec.codebooks.size, shape, generator=torch.Generator().manual_seed(0))


def _trace(restoration: Restoration, with_decoder: bool) -> onnx.ModelProto:
    graph = RestorationGraph(restoration, with_decoder=with_decoder).eval()
    example = _random_codes(restoration, 2, restoration.model.config.window + 5)
    graph(example)  # fills the caches, with real tensors
    try:
        with _quiet_exporter():
            program = torch.onnx.export(
                graph,
                (example,),
                input_names=["codes"],
                output_names=["latent", "audio"] if with_decoder else ["latent"],
                dynamic_shapes=({0: "batch", 2: "frames"},),
                opset_version=OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        remedy = f"Try without {option('decoder')}." if with_decoder else "Use it from Python."
        raise GIRError(f"torch cannot export this model ({first_line(error.__cause__ or error)}). {remedy}") from error
    assert program is not None
    for node in program.model.graph.all_nodes():  # these hold stack traces, with this machine's paths
        node.metadata_props.clear()
    return program.model_proto


def _describe(model: onnx.ModelProto, restoration: Restoration) -> None:
    """Record what a program needs to use the file."""
    codec = restoration.codec
    facts = {
        "format_version": FORMAT_VERSION,
        "codec_fingerprint": codec.codebooks.fingerprint,
        "codebook_size": codec.codebooks.size,
        "sampling_rate": codec.sampling_rate,
        "hop": codec.hop,
        "keep": restoration.num_given,
        "num_codebooks": restoration.num_codebooks,
        "decoding": restoration.decoding,
    }
    onnx.helper.set_model_props(model, {key: str(value) for key, value in facts.items()})


def _largest_error(path: Path, restoration: Restoration) -> float:
    """How far the file is from PyTorch, as a share of the peak, at a size that was not traced."""
    codes = _random_codes(restoration, 1, restoration.model.config.window + 11)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    outputs = session.run(None, {"codes": codes.numpy()})
    expected = [restoration.latent(codes)]
    if len(outputs) > 1:
        expected.append(torch.cat(list(restoration.sound(codes)), dim=1))
    pairs = zip(outputs, (tensor.numpy() for tensor in expected), strict=True)
    return float(np.max([np.abs(output - exact).max() / np.abs(exact).max() for output, exact in pairs]))


@torch.no_grad()
def export_onnx(restoration: Restoration, path: Path, *, with_decoder: bool = False) -> float:
    """Write a restoration on the CPU as one ONNX file. Returns its error, as a share of the peak."""
    if restoration.decoding == "sample":
        raise GIRError(f"An exported graph cannot sample. Give {option('decoding')} as soft or nearest.")
    if 4 * restoration.model.num_parameters() >= MOST_BYTES:
        raise GIRError("This model is over 2 GB, the most that one ONNX file holds. Export a smaller one.")
    model = _trace(restoration, with_decoder)
    _describe(model, restoration)
    with atomic(path) as scratch:
        scratch.write_bytes(model.SerializeToString())
        error = _largest_error(scratch, restoration)
        if not error <= TOLERANCE:
            difference = f"The exported graph differs from PyTorch by {error:.1e} of the peak"
            if restoration.decoding == "soft":
                raise GIRError(f"{difference}, so it was not kept. Use the model from Python.")
            log.warning("%s. A near tie between two rows can do that; listen before you use it.", difference)
    return error
