"""gir export."""

import argparse
import logging

from gir_hf.cli.options import Commands, add_command, add_hub, amount, hub_options, positive
from gir_hf.core.errors import GIRError, require
from gir_hf.core.files import check_output

log = logging.getLogger(__name__)


def _export(options: argparse.Namespace) -> None:
    require("export", "Exporting")
    path = check_output(options.output, overwrite=options.overwrite)
    if (options.prompt is not None) != (path.suffix.lower() == ".npz"):
        raise GIRError(
            "A voice is made by --prompt FILE -o VOICE.npz, and a graph that takes one by --voice -o MODEL.onnx."
        )
    from gir_hf.core.codes import check_keep
    from gir_hf.inference.export.writing import export_onnx, export_voice, stand_in_prompt
    from gir_hf.inference.request import Request
    from gir_hf.inference.resynthesizer import Resynthesizer
    from gir_hf.inference.streaming import live_grid

    gir = Resynthesizer.from_pretrained(
        options.model, codec=options.codec, device="cpu", dtype="fp32", **hub_options(options)
    )
    num_given = check_keep(options.keep, gir.codec.codebooks.count)
    prompt = options.prompt or (stand_in_prompt(gir.codec) if options.voice else None)
    plan = gir.plan(Request(options.codebooks, options.decoding, prompt=prompt))
    treatment = plan.check(num_given)
    if options.prompt is not None:
        export_voice(plan, num_given, path)
        log.info("Wrote %s, for a graph of this model with --voice --keep %d.", path, num_given)
        return
    grid = None
    if options.stream or options.look_ahead is not None:
        seconds = None if options.look_ahead is None else options.look_ahead / 1000
        grid = live_grid(gir.model, gir.codec, seconds)
    log.info(
        "Tracing %d to %d codebooks (%s). This can take a few minutes.",
        num_given,
        treatment.num_codebooks,
        treatment.decoding,
    )
    error = export_onnx(plan, num_given, path, with_decoder=options.decoder, grid=grid)
    megabytes = path.stat().st_size / 1e6
    log.info("Wrote %s (%.0f MB). It matches PyTorch to %.0e of the peak.", path, megabytes, error)


def add_commands(commands: Commands) -> None:
    """Add this module's commands to `gir`."""
    parser = add_command(
        commands,
        "export",
        _export,
        "write a model as an ONNX file",
        "Its input is `codes` (int64; batch, codebooks, frames), and its output is `latent`, which "
        "the codec's decoder takes. The batch and the frames are free, unless it streams.",
    )
    add = parser.add_argument
    add("model", help="a bundled name, a folder or a Hub id")
    add("-o", "--output", required=True, metavar="FILE", help="the .onnx file to write, or with --prompt the .npz")
    add("--keep", type=positive, default=1, metavar="N", help="codebooks in the input (default: 1)")
    add("--decoder", action="store_true", help="include the codec's decoder, and add the output `audio`")
    add("--stream", action="store_true", help="take a few frames at a time, with the input `state`")
    add("--look-ahead", type=amount, metavar="MS", help="the stream's (default: 80 with Mimi, and at most 320)")
    add("--voice", action="store_true", help="take a voice as a further input")
    add("--prompt", metavar="FILE", help="write no graph, but the voice of this recording, for a graph with --voice")
    add("--codebooks", type=positive, metavar="N", help="given and predicted together (default: the model's choice)")
    add("--decoding", choices=("nearest", "soft"), help="default: the model's choice")
    add("--codec", help="where the model's codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace an existing file")
    add_hub(parser)
