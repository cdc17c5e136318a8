"""gir restore, gir encode."""

import logging
from pathlib import Path
from typing import Any

from gir_hf.cli.options import (
    DECODINGS,
    add_command,
    add_hardware,
    add_hub,
    amount,
    count,
    hub_options,
    loading_options,
    pick,
    positive,
)
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import OUTPUTS, Job, Request, check_target, save_tokens
from gir_hf.tokens.files import AXES, SUFFIXES
from gir_hf.tokens.layouts import LAYOUTS

log = logging.getLogger(__name__)


def _restore_folder(options: Any, request: Request, models: Models) -> int:
    from gir_hf.inference.files.folder import restore_folder

    if options.output == "-":
        options.usage_error("a folder cannot go to standard output; give -o a folder")
    outcome = restore_folder(Path(options.input), Path(options.output), f".{options.format}", request, models)
    for note, files in outcome.restored.items():
        log.info("%d file%s: %s.", files, "s" * (files > 1), note)
    for failure in outcome.failures:
        log.info("failed: %s", failure)
    done = outcome.restored.total()
    log.info("%d written, %d there already, %d failed.", done, outcome.kept, len(outcome.failures))
    return int(bool(outcome.failures))


def _restore(options: Any) -> int:
    request, models = pick(options, Request), Models(options.model, loading_options(options))
    if options.input != "-" and Path(options.input).is_dir():
        return _restore_folder(options, request, models)
    target = None if options.output == "-" else Path(options.output)
    if target is not None:
        check_target(target, OUTPUTS, overwrite=options.overwrite)
    if options.input == "-":
        from gir_hf.inference.files.pipe import restore_pipe

        note = restore_pipe(target, request, models)
    else:
        job = Job.load(Path(options.input), target.suffix.lower() if target else "", request, models)
        job.write(target)
        note = job.note
    log.info("%s: %s.", target or "standard output", note)
    return 0


def _encode(options: Any) -> None:
    from gir_hf.audio import AudioReader

    check_target(options.output, SUFFIXES, overwrite=options.overwrite)
    reader = AudioReader(options.input)
    from gir_hf.codecs.base import Codec
    from gir_hf.core.devices import pick_device
    from gir_hf.inference.files.sound import encode_file

    if options.model:
        gir = Models(options.model, {"codec": options.codec, "device": options.device, **hub_options(options)}).get()
        codec, usual = gir.codec, gir.num_codebooks
    else:
        codec = Codec.from_pretrained(options.codec or "pocket", **hub_options(options)).to(pick_device(options.device))
        usual = codec.default_codebooks
    kept = codec.codebooks.first(options.keep or usual).count
    tokens = encode_file(reader, codec, kept, as_dac=options.output.suffix.lower() == ".dac")
    save_tokens(options.output, tokens, codec)
    size, seconds = options.output.stat().st_size, (tokens.origin.length or 1) / reader.rate
    print(
        f"{options.output}: {kept} codebook{'s' * (kept > 1)}, {seconds:.2f} s in {size} bytes, "
        f"{8 * size / seconds / 1000:.3f} kbit/s with its header"
    )


def add_commands(commands: Any) -> None:
    parser = add_command(
        commands,
        "restore",
        _restore,
        "predict the missing codebooks of audio or tokens",
        "Audio is encoded and cut to --keep codebooks first. The output is audio or tokens, by its suffix.",
    )
    add = parser.add_argument
    add("input", metavar="IN", help="an audio file, a token file, a folder of them, or - for standard input")
    add("-o", "--output", required=True, metavar="OUT", help=f"{' '.join(OUTPUTS)}, a folder, or - for WAV")
    add("--model", metavar="NAME", help="bundled name, folder or Hub id (default: pocket, or what the tokens fit)")
    add("--keep", type=positive, metavar="N", help="codebooks to start from (default: 1 of audio, all of tokens)")
    add("--codebooks", type=positive, metavar="K", help="codebooks to end with (default: the model's choice)")
    add("--decoding", choices=DECODINGS, help="default: the model's choice for audio, nearest for tokens")
    add("--seed", type=count, help="seed of --decoding sample")
    add("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    formats = [suffix[1:] for suffix in OUTPUTS]
    add("--format", default="wav", choices=formats, metavar="SUFFIX", help="for a folder's outputs (default: wav)")
    add = parser.add_argument_group("token input").add_argument
    add("--layout", choices=LAYOUTS, metavar="NAME", help=f"a generator's raw output: {', '.join(LAYOUTS)}")
    add("--axes", choices=AXES, help="the order of batch, codebooks (k) and frames (t), if it is ambiguous")
    add("--key", help="the entry that holds the codes, in a file with several")
    add("--item", type=count, metavar="N", help="one item of a batch; else the batch becomes the channels")
    add("--look-ahead", type=amount, default=320, metavar="MS", help="for live frames in a pipe (default: 320)")
    add_hardware(parser)
    add_hub(parser)

    parser = add_command(commands, "encode", _encode, "turn audio into a token file", ".gir is the smallest.")
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="an audio file")
    add("-o", "--output", type=Path, required=True, metavar="CODES", help=" ".join(SUFFIXES))
    add("--keep", type=positive, metavar="N", help="codebooks to keep (default: all of DAC's, 8 of the others')")
    add("--codec", metavar="NAME", help="pocket (default), a Hub id, a folder or a weights.pth")
    add("--model", metavar="NAME", help="use this model's codec")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add_hardware(parser, dtype=False)
    add_hub(parser)
