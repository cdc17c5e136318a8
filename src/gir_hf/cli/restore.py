"""gir restore, gir encode."""

import argparse
import logging
from pathlib import Path

from gir_hf.audio import AudioReader
from gir_hf.cli.options import (
    DECODINGS,
    Commands,
    add_command,
    add_hardware,
    add_hub,
    amount,
    count,
    hub_options,
    loading_options,
    pick,
    positive,
    seed,
)
from gir_hf.core.files import check_input
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.folder import FolderJob
from gir_hf.inference.files.job import Job
from gir_hf.inference.files.options import FileOptions
from gir_hf.inference.files.pipe import restore_pipe
from gir_hf.inference.files.targets import OUTPUTS, check_target
from gir_hf.inference.request import Request
from gir_hf.tokens.files import AXES, SUFFIXES
from gir_hf.tokens.layouts import LAYOUTS

log = logging.getLogger(__name__)
STANDARD_INPUT = 0  # its descriptor


def _restore_folder(job: FolderJob) -> int:
    outcome = job.run()
    for note, files in outcome.restored.items():
        log.info("%d file%s: %s.", files, "s" * (files > 1), note)
    for failure in outcome.failures:
        log.info("failed: %s", failure)
    written = outcome.restored.total()
    log.info("%d written, %d there already, %d failed.", written, outcome.kept, len(outcome.failures))
    return int(bool(outcome.failures))


def _restore(options: argparse.Namespace) -> int:
    models = Models(options.model, loading_options(options))
    file_options = pick(options, FileOptions)
    prompt = options.prompt and check_input(options.prompt)
    request = Request(options.codebooks, options.decoding, options.seed, prompt)
    source = None if options.input == "-" else Path(options.input)
    target = None if options.output == "-" else Path(options.output)
    if source is not None and source.is_dir():
        if target is None:
            return options.usage_error("a folder cannot go to standard output; give -o a folder")
        return _restore_folder(
            FolderJob(source, target, f".{options.format}", models, file_options, request),
        )
    if target is not None:
        check_target(
            target,
            OUTPUTS,
            overwrite=options.overwrite,
            inputs=[source or STANDARD_INPUT, prompt],
        )
    if source is None:
        note = restore_pipe(target, models, file_options, request)
    else:
        job = Job.load(source, target.suffix.lower() if target else "", models, file_options, request)
        job.write(target)
        note = job.note
    log.info("%s: %s.", target or "standard output", note)
    return 0


def _encode(options: argparse.Namespace) -> None:
    output = options.output
    check_target(output, SUFFIXES, overwrite=options.overwrite, inputs=[options.input])
    reader = AudioReader(options.input)
    from gir_hf.codecs.base import Codec
    from gir_hf.core.devices import pick_device
    from gir_hf.inference.files.encoding import encode_file, save_tokens

    if options.model:
        gir = Models(options.model, loading_options(options)).get()
        codec = gir.codec
        keep = options.keep or gir.num_codebooks
    else:
        codec = Codec.from_pretrained(options.codec or "pocket", **hub_options(options))
        codec.to(pick_device(options.device))
        keep = options.keep or codec.default_codebooks
    tokens = encode_file(reader, codec, keep, as_dac=output.suffix.lower() == ".dac")
    save_tokens(output, tokens, codec)
    size = output.stat().st_size
    seconds = (tokens.origin.length or 1) / reader.rate
    print(
        f"{output}: {keep} codebook{'s' * (keep > 1)}, {seconds:.2f} s in {size} bytes, "
        f"{8 * size / seconds / 1000:.3f} kbit/s with its header",
    )


def _add_restore(commands: Commands) -> None:
    parser = add_command(
        commands,
        "restore",
        _restore,
        "predict the missing codebooks of audio or tokens",
        "Audio is encoded and cut to --keep codebooks first. The output is audio or tokens, by its suffix.",
    )
    add = parser.add_argument
    add(
        "input",
        metavar="IN",
        help="an audio or video file, a token file, a folder of them, or - for standard input",
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=f"{' '.join(OUTPUTS)}, a folder, or - for WAV",
    )
    add(
        "--model",
        metavar="NAME",
        help="bundled name, folder or Hub id (default: pocket, or what the tokens fit)",
    )
    add(
        "--keep",
        type=positive,
        metavar="N",
        help="codebooks to start from (default: 1 of audio, all of tokens)",
    )
    add(
        "--prompt",
        type=Path,
        metavar="VOICE",
        help="3 to 60 s of the same speaker, as audio or a token file, to keep the voice; "
        "use a voice only with its owner's consent",
    )
    add(
        "--codebooks",
        type=positive,
        metavar="K",
        help="codebooks to end with (default: the model's choice)",
    )
    add(
        "--decoding",
        choices=DECODINGS,
        help="default: the model's choice; nearest is the paper's rule",
    )
    add("--seed", type=seed, help="seed of --decoding sample")
    add("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace outputs that exist, but never an input")
    formats = [suffix[1:] for suffix in OUTPUTS]
    add(
        "--format",
        default="wav",
        choices=formats,
        metavar="SUFFIX",
        help="for a folder's outputs (default: wav)",
    )
    add = parser.add_argument_group("token input").add_argument
    add(
        "--layout",
        choices=LAYOUTS,
        metavar="NAME",
        help=f"a generator's raw output: {', '.join(LAYOUTS)}",
    )
    add(
        "--axes",
        choices=AXES,
        help="the order of batch, codebooks (k) and frames (t), if it is ambiguous",
    )
    add("--key", help="the entry that holds the codes, in a file with several")
    add(
        "--item",
        type=count,
        metavar="N",
        help="one item of a batch; else the batch becomes the channels",
    )
    add(
        "--look-ahead",
        type=amount,
        default=320,
        metavar="MS",
        help="for live frames in a pipe (default: 320)",
    )
    add_hardware(parser)
    add_hub(parser)


def _add_encode(commands: Commands) -> None:
    parser = add_command(
        commands,
        "encode",
        _encode,
        "turn audio into a token file",
        ".gir is the smallest.",
    )
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="an audio or video file")
    add("-o", "--output", type=Path, required=True, metavar="CODES", help=" ".join(SUFFIXES))
    add(
        "--keep",
        type=positive,
        metavar="N",
        help="codebooks to keep (default: all of DAC's, 8 of the others')",
    )
    add("--codec", metavar="NAME", help="pocket (default), a Hub id, a folder or a weights.pth")
    add("--model", metavar="NAME", help="use this model's codec")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add_hardware(parser, dtype=False)
    add_hub(parser)


def add_commands(commands: Commands) -> None:
    """Add `gir restore` and `gir encode`."""
    _add_restore(commands)
    _add_encode(commands)
