"""Trace a restoration, check the result under onnxruntime, and save it."""

import hashlib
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

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.files import atomic
from gir_hf.core.windows import Grid, run_whole
from gir_hf.inference.export.graph import ClipGraph, Graph, StreamGraph, voice_tensors
from gir_hf.inference.plan import Plan
from gir_hf.inference.prompts import VoicePrompt

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
OPSET = 18
TOLERANCE = 1e-3  # of the peak
MOST_BYTES = 2**31  # of one ONNX file
TRACED_PROMPT_FRAMES = 101  # no other axis of a voice has this length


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


def _random_codes(codec: Codec, *shape: int) -> Tensor:
    return torch.randint(codec.codebooks.size, shape, generator=torch.Generator().manual_seed(0))


def stand_in_prompt(codec: Codec) -> VoicePrompt:
    """A prompt to trace with, for a graph that takes any voice."""
    codes = _random_codes(codec, 1, codec.codebooks.count, TRACED_PROMPT_FRAMES)
    return VoicePrompt(codes, codec.codebooks.fingerprint)


def _voice_inputs(plan: Plan, depth: int) -> dict[str, np.ndarray]:
    """Their names depend on the weights and the request, so a runtime refuses a voice made for another graph."""
    if plan.prompt is not None and not plan.uses_prompt(depth):
        raise GIRError(f"From {depth} codebooks, this voice adds nothing. Lower {option('keep')}.")
    treatment = plan.treatment(depth)
    traits = (plan.model.digest(), depth, treatment.num_codebooks, treatment.decoding)
    tag = hashlib.sha256(str(traits).encode()).hexdigest()[:8]
    tensors = enumerate(voice_tensors(plan, depth))
    return {f"voice_{tag}_{index}": tensor.contiguous().numpy() for index, tensor in tensors}


def _trace(graph: Graph, voice: dict[str, np.ndarray]) -> onnx.ModelProto:
    plan, depth = graph.plan, graph.treatment.depth
    output_names = ["latent", "audio"] if graph.with_decoder else ["latent"]
    free_axes: list[object]
    if isinstance(graph, StreamGraph):
        codes = _random_codes(plan.codec, 1, depth, graph.grid.step)
        inputs = {"codes": codes, "state": torch.zeros(graph.state_size)}
        free_axes = [{}, {}]
        output_names.append("next_state")
    else:
        inputs = {"codes": _random_codes(plan.codec, 2, depth, plan.model.config.window + 5)}
        free_axes = [{0: "batch", 2: "frames"}]
    example: tuple[object, ...] = tuple(inputs.values())
    if voice:  # an empty list would cost the other axes their names
        example += ([torch.tensor(array) for array in voice.values()],)
        shapes = [enumerate(array.shape) for array in voice.values()]
        free_axes.append([{axis: "prompt_frames" for axis, size in s if size == TRACED_PROMPT_FRAMES} for s in shapes])
    graph.eval()(*example)  # fills the caches, with real tensors
    try:
        with _quiet_exporter():
            program = torch.onnx.export(
                graph,
                example,
                input_names=[*inputs, *voice],
                output_names=output_names,
                dynamic_shapes=tuple(free_axes),
                opset_version=OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        remedy = f"Try without {option('decoder')}." if graph.with_decoder else "Use it from Python."
        raise GIRError(f"torch cannot export this model ({first_line(error.__cause__ or error)}). {remedy}") from error
    assert program is not None
    for node in program.model.graph.all_nodes():  # these hold stack traces, with this machine's paths
        node.metadata_props.clear()
    return program.model_proto


def _describe(model: onnx.ModelProto, graph: Graph) -> None:
    """Record what a program needs to use the file."""
    treatment = graph.treatment
    codec = graph.plan.codec
    facts = {
        "format_version": FORMAT_VERSION,
        "codec_fingerprint": codec.codebooks.fingerprint,
        "codebook_size": codec.codebooks.size,
        "sampling_rate": codec.sampling_rate,
        "hop": codec.hop,
        "keep": treatment.depth,
        "num_codebooks": treatment.num_codebooks,
        "decoding": treatment.decoding,
    }
    if isinstance(graph, StreamGraph):
        facts |= {"step": graph.grid.step, "delay": graph.delay, "state_size": graph.state_size}
    onnx.helper.set_model_props(model, {key: str(value) for key, value in facts.items()})


def run_file(
    session: onnxruntime.InferenceSession, codes: np.ndarray, voice: dict[str, np.ndarray]
) -> list[np.ndarray]:
    """The latent of a clip, and its sound if the graph has a decoder. A graph that streams gets it step by step."""
    facts = session.get_modelmeta().custom_metadata_map
    if "step" not in facts:
        return session.run(None, {"codes": codes, **voice})
    step, delay, num_frames = int(facts["step"]), int(facts["delay"]), codes.shape[2]
    padded = np.pad(codes, ((0, 0), (0, 0), (0, delay + -num_frames % step)), constant_values=-1)
    state = np.zeros(int(facts["state_size"]), np.float32)
    steps = []
    for piece in np.split(padded, padded.shape[2] // step, axis=2):
        *outputs, state = session.run(None, {"codes": piece, "state": state, **voice})
        steps.append(outputs)
    joined = (np.concatenate(pieces, axis=-1) for pieces in zip(*steps, strict=True))
    hops = (1, int(facts["hop"]))
    return [output[..., delay * hop : (delay + num_frames) * hop] for output, hop in zip(joined, hops, strict=False)]


def _largest_error(path: Path, plan: Plan, depth: int, grid: Grid | None, voice: dict[str, np.ndarray]) -> float:
    """How far the file is from PyTorch, as a share of the peak, at a size that was not traced."""
    codes = _random_codes(plan.codec, 1, depth, plan.model.config.window + 11)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    outputs = run_file(session, codes.numpy(), voice)
    expected = [run_whole(plan.stage(grid), [codes])]
    if len(outputs) > 1:
        expected.append(run_whole(plan.codec.decoder(), expected))
    pairs = zip(outputs, (tensor.numpy() for tensor in expected), strict=True)
    return float(np.max([np.abs(output - exact).max() / np.abs(exact).max() for output, exact in pairs]))


def export_voice(plan: Plan, depth: int, path: Path) -> None:
    """Write what frames of that depth take from the plan's prompt, as the inputs of a graph that takes a voice."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **_voice_inputs(plan, depth))


@torch.no_grad()
def export_onnx(plan: Plan, depth: int, path: Path, *, with_decoder: bool = False, grid: Grid | None = None) -> float:
    """Write a plan's treatment of one depth, on the CPU, as an ONNX file. Returns its error as a share of the peak.

    With a live `grid`, the graph streams. If the plan has `stand_in_prompt`, the graph takes a voice.
    """
    treatment = plan.treatment(depth)
    if treatment.decoding == "sample":
        raise GIRError(f"An exported graph cannot sample. Give {option('decoding')} as soft or nearest.")
    if 4 * plan.model.num_parameters() >= MOST_BYTES:
        raise GIRError("This model is over 2 GB, the most that one ONNX file holds. Export a smaller one.")
    graph: Graph
    if grid is None:
        graph = ClipGraph(plan, depth, with_decoder=with_decoder)
    else:
        graph = StreamGraph(plan, depth, grid, with_decoder=with_decoder)
    voice = _voice_inputs(plan, depth)
    model = _trace(graph, voice)
    _describe(model, graph)
    with atomic(path) as scratch:
        scratch.write_bytes(model.SerializeToString())
        error = _largest_error(scratch, plan, depth, grid, voice)
        if not error <= TOLERANCE:
            difference = f"The exported graph differs from PyTorch by {error:.1e} of the peak"
            if treatment.decoding == "soft":
                raise GIRError(f"{difference}, so it was not kept. Use the model from Python.")
            log.warning("%s. A near tie between two rows can do that; listen before you use it.", difference)
    return error
