"""gir tokenize."""

import argparse
import logging
from pathlib import Path

from gir_hf.cli.options import Commands, add_command, add_hardware, add_hub, count, hub_options, positive
from gir_hf.core.errors import GIRError, quoted, require
from gir_hf.core.locations import for_other_repository

log = logging.getLogger(__name__)
MAX_COPIES = (1 << 15) - 1  # a row's variant has 16 bits


def _tokenize(options: argparse.Namespace) -> None:
    require("train", "Tokenising")
    if not 0 <= options.validation < 1:
        raise GIRError(f"--validation is a share from 0 to below 1, such as 0.1, and not {options.validation}.")
    if options.augment > MAX_COPIES:
        raise GIRError(f"--augment is from 0 to {MAX_COPIES}, and not {options.augment}.")
    from gir_hf.codecs.base import Codec
    from gir_hf.core.costs import Forecast
    from gir_hf.core.devices import pick_device
    from gir_hf.data.forecast import forecast_tokenizing
    from gir_hf.data.format import Options
    from gir_hf.data.tokenizing import tokenize

    hub = hub_options(options)
    codec = Codec.from_pretrained(options.codec, **for_other_repository(hub, options.codec_revision))
    options.codebooks = options.codebooks or codec.default_codebooks
    options.pitch = codec.family == "mimi" if options.pitch is None else options.pitch
    corpus_options = Options(**{name: getattr(options, name) for name in Options.model_fields})
    if options.dry_run:
        forecast = Forecast(pick_device(options.device))
        forecast_tokenizing(forecast, options.audio, codec, corpus_options, hub, output=options.output)
        return print(forecast)
    record = tokenize(options.audio, options.output, codec, corpus_options, device=options.device, hub=hub)
    if record is None:  # not the main process
        return
    for problem in record.skipped:
        log.warning("skipped: %s", problem.reason)
    for split, size in record.splits:
        print(f"{split}: {size.rows} rows, {size.frames / record.frame_rate / 60:.1f} minutes")
    damaged = f", {len(record.damaged)} damaged and used in part" if record.damaged else ""
    print(f"{len(record.skipped)} skipped{damaged}. Next: gir train --data {quoted(options.output)} --output RUN")


def add_commands(commands: Commands) -> None:
    """Add `gir tokenize`."""
    parser = add_command(
        commands, "tokenize", _tokenize, "turn audio into a corpus of codes", "The same command resumes a stopped run."
    )
    add = parser.add_argument
    add("audio", nargs="+", metavar="AUDIO", help="audio files, folders, tar files, or data sets by folder or Hub id")
    add("-o", "--output", type=Path, required=True, metavar="CORPUS", help="the folder to make")
    add("--codec", default="pocket", help="pocket (default), a Hub id, a folder or a weights.pth")
    add("--codec-revision", metavar="REVISION", help="branch, tag or commit of the codec")
    add("--codebooks", type=positive, metavar="D", help="how many to store (default: all of DAC's, 8 of the others')")
    add("--validation", type=float, default=0.1, metavar="SHARE", help="the share held out (default: 0.1)")
    add("--seed", type=count, default=42, help="seed of the split (default: 42)")
    add(
        "--split-by",
        default="file",
        metavar="WHAT",
        help="what stays on one side: file (default), folder, prefix (the name up to its first - or _), "
        "or a data set's column, such as speaker_id",
    )
    add("--normalize", action="store_true", help="bring each file to -16 LUFS first, as DAC does")
    add("--augment", type=count, default=0, metavar="N", help="add N training copies at other speeds and levels")
    add("--pitch", action=argparse.BooleanOptionalAction, help="label the pitch of speech (default: for Mimi only)")
    add("--column", default="audio", help="a data set's audio column (default: audio)")
    add("--subset", help="a data set's configuration")
    add("--split", help="one split, or all (default: a data set's train, and the whole of a folder of audio)")
    add("--dry-run", action="store_true", help="print the time, memory and disk that it will need, and write nothing")
    add_hardware(parser, dtype=False)
    add_hub(parser)
