"""gir restore, gir encode."""

import argparse
import logging
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from gir_hf import audio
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
from gir_hf.core.codes import frame_depths
from gir_hf.core.errors import printable, require
from gir_hf.core.files import check_input, check_target, send
from gir_hf.inference.files.folder import restore_folder
from gir_hf.inference.files.inputs import Loader
from gir_hf.inference.files.outputs import Outcome
from gir_hf.inference.files.pipe import NAME, as_file, restore_pipe, standard_input
from gir_hf.inference.request import Request
from gir_hf.tokens import packed
from gir_hf.tokens.files import AXES, WRITABLE
from gir_hf.tokens.layouts import LAYOUTS, find_layout

if TYPE_CHECKING:
    from gir_hf.codecs.base import Codec
    from gir_hf.inference.encoding import Depths

log = logging.getLogger(__name__)
STANDARD_INPUT = 0  # its descriptor
OUTPUTS = (*audio.WRITABLE, *WRITABLE)


def _report(outcome: Outcome) -> int:
    for note, files in outcome.restored.items():
        log.info("%d file%s: %s.", files, "s" * (files > 1), note)
    for failure in outcome.failures.values():
        log.info("failed: %s", failure)
    written = outcome.restored.total()
    log.info("%d written, %d there already, %d failed.", written, outcome.kept, len(outcome.failures))
    return int(bool(outcome.failures))


def _restore(options: argparse.Namespace) -> int:
    if options.layout:
        find_layout(options.layout)  # a mistyped one is refused before any work
    if (options.split or options.subset) and not options.column:
        options.usage_error("--split and --subset choose from a data set's rows; name their --column too")
    prompt = options.prompt and check_input(options.prompt)
    loader = pick(options, Loader)
    loader.loading = loading_options(options)
    loader.request = Request(options.codebooks, options.decoding, options.seed, prompt)
    source = None if options.input == "-" else Path(options.input)
    target = None if options.output == "-" else Path(options.output)
    if source is not None and (options.column or source.is_dir()):
        if target is None:
            return options.usage_error("many results cannot go to standard output; give -o a folder")
        loader.suffix = f".{options.format}"
        if not options.column:
            return _report(restore_folder(source, target, loader, overwrite=options.overwrite))
        require("train", "Restoring a data set")
        from gir_hf.inference.files.data_set import restore_data_set

        loader.loading["revision"] = None  # --revision is the data set's
        chosen = {name: getattr(options, name) for name in ("column", "subset", "split", "overwrite")}
        return _report(restore_data_set(options.input, target, loader, **chosen, hub=hub_options(options)))
    if target is not None:
        check_target(
            target, OUTPUTS, overwrite=options.overwrite, inputs=[source or STANDARD_INPUT, *loader.own_files()]
        )
        loader.suffix = target.suffix.lower()
    note = loader.load(source).write(target) if source else restore_pipe(target, loader, options.look_ahead)
    log.info("%s: %s.", target or "standard output", note)
    return 0


def _open_codec(options: argparse.Namespace) -> "tuple[Codec, Depths, bool]":
    """The codec, the depths to keep, and whether the model learned from audio at one loudness."""
    from gir_hf.codecs.base import Codec
    from gir_hf.core.devices import pick_device
    from gir_hf.inference.encoding import Depths

    if options.model:
        gir = Loader(options.model, loading_options(options)).model_for()
        codec, usual, normalize = gir.codec, gir.num_codebooks, gir.model.config.normalized_audio
    else:
        codec = Codec.from_pretrained(options.codec or "pocket", **hub_options(options))
        codec.to(pick_device(options.device))
        usual, normalize = codec.default_codebooks, False
    return codec, Depths(codec, options.keep or (1 if options.voice else usual), options.voice), normalize


def _encode(options: argparse.Namespace) -> None:
    source = None if options.input == "-" else Path(options.input)
    target = None if options.output == "-" else Path(options.output)
    if target is not None:
        inputs = [source or STANDARD_INPUT, *Loader(options.model, loading_options(options)).own_files()]
        check_target(target, WRITABLE, overwrite=options.overwrite, inputs=inputs)
    elif sys.stdout.isatty():
        options.usage_error("a message is not text; pipe it on, or give -o a file")
    elif source is None:
        from gir_hf.inference.encoding import encode_live

        codec, depths, normalize = _open_codec(options)
        if normalize:
            log.warning("This model learned from audio at -16 LUFS, and live sound is sent as loud as it comes.")
        blocks, rate, channels = audio.read_live(STANDARD_INPUT, NAME)
        return send(encode_live(codec, blocks, rate, channels, depths))
    with nullcontext(source) if source else as_file(standard_input()) as path:
        reader = audio.AudioReader(path, source or NAME)
        from gir_hf.inference.encoding import encode_file, save_tokens

        codec, depths, normalize = _open_codec(options)
        as_dac = target is not None and target.suffix.lower() == ".dac"
        tokens = encode_file(reader, codec, depths, normalize=normalize, as_dac=as_dac)
    if target is None:
        return send([packed.pack(tokens, codec.codebooks.size, codec.frame_rate)])
    save_tokens(target, tokens, codec)
    kept = f"{depths.keep} codebook{'s' * (depths.keep > 1)}"
    if num_deeper := (frame_depths(tokens.codes[0]) > depths.keep).sum():
        kept += f" ({depths.most} in {num_deeper / codec.frame_rate:.1f} s of speech)"
    size = target.stat().st_size
    seconds = (tokens.origin.length or 1) / reader.rate
    bitrate = f"{8 * size / seconds / 1000:.3f} kbit/s with its header"
    print(printable(f"{target}: {kept}, {seconds:.2f} s in {size} bytes, {bitrate}"))


def _add_restore(commands: Commands) -> None:
    parser = add_command(
        commands,
        "restore",
        _restore,
        "predict the missing codebooks of tokens, and decode them",
        "It does not enhance recordings: audio is compressed to --keep codebooks first, and restored from those. "
        "The output is audio or tokens, by its suffix.",
    )
    add = parser.add_argument
    add("input", metavar="IN", help="a token, audio or video file, a folder, a data set, or - for standard input")
    add("-o", "--output", required=True, metavar="OUT", help=f"{' '.join(OUTPUTS)}, a folder, or - for WAV")
    add("--model", metavar="NAME", help="bundled name, folder or Hub id (default: pocket, or what the tokens fit)")
    add("--keep", type=positive, metavar="N", help="codebooks to start from (default: 1 of audio, all of tokens)")
    add(
        "--prompt",
        type=Path,
        metavar="VOICE",
        help="1 to 60 s of the same speaker (best 3 s or more), as audio or a token file, to keep the voice; "
        "use a voice only with its owner's consent",
    )
    add("--codebooks", type=positive, metavar="K", help="codebooks to end with (default: the model's choice)")
    add("--decoding", choices=DECODINGS, help="default: the model's choice; nearest is the paper's rule")
    add("--seed", type=seed, help="seed of --decoding sample")
    add("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace outputs that exist, but never an input")
    formats = [suffix[1:] for suffix in OUTPUTS]
    add("--format", default="wav", choices=formats, metavar="SUFFIX", help="for a folder of outputs (default: wav)")
    add = parser.add_argument_group("token input").add_argument
    add(
        "--layout",
        help=f"a generator's raw output: {', '.join(LAYOUTS)}; or the fields of a gir_hf.Layout, "
        "such as interleaved=4,codebook_stride=2048",
    )
    add("--axes", choices=AXES, metavar="AXES", help=f"{' '.join(AXES)} (codebooks k, frames t, channels c, batch b)")
    add("--key", help="the entry that holds the codes, in a file with several")
    add("--item", type=count, metavar="N", help="one item of a batch, or one channel, from 0")
    add("--look-ahead", type=amount, metavar="MS", help="for live input (default: 320, or what the model needs)")
    add = parser.add_argument_group("data set input").add_argument
    add("--column", help="the column of (codebooks, frames) codes; IN is then a data set's folder or Hub id")
    add("--subset", help="a data set's configuration")
    add("--split", help="one split (default: all)")
    add_hardware(parser)
    add_hub(parser)


def _add_encode(commands: Commands) -> None:
    more = ".gir is the smallest, and outlives damage. `gir encode - -o -` sends it live."
    parser = add_command(commands, "encode", _encode, "turn audio into a token file", more)
    add = parser.add_argument
    add("input", metavar="IN", help="an audio or video file, or - for standard input")
    add("-o", "--output", required=True, metavar="CODES", help=f"{' '.join(WRITABLE)}, or - for .gir")
    add(
        "--keep",
        type=positive,
        metavar="N",
        help="codebooks to keep (default: 1 with --voice; else all that --model knows; "
        "else 8 of Mimi's or EnCodec's, and all of any other codec's)",
    )
    add("--voice", type=amount, default=0, metavar="SECONDS", help="keep 8 codebooks of the first SECONDS of speech")
    add("--codec", metavar="NAME", help="pocket (default), mimi, a Hub id, a folder or a weights.pth")
    add("--model", metavar="NAME", help="use this model's codec")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add_hardware(parser, dtype=False)
    add_hub(parser)


def add_commands(commands: Commands) -> None:
    """Add `gir restore` and `gir encode`."""
    _add_restore(commands)
    _add_encode(commands)
