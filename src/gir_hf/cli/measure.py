"""gir evaluate, gir calibrate."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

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
from gir_hf.core.errors import GIRError, printable, require
from gir_hf.core.files import locked, read_json, write_json
from gir_hf.core.locations import for_other_repository

if TYPE_CHECKING:
    from gir_hf.evaluation.report import Report

SETS = "corpora (their validation splits) or folders of audio; speech is told by its sound"
SYSTEMS = """Options may follow a model's name, as in pocket@nearest@9 or mimi@prompt3@from1,2.
@nearest, @soft or @sample is the decoding, and @K the codebooks to end with.
@promptN gives it N seconds of another recording of the same speaker.
@tokens scores its token output, decoded plainly. @fromN,N scores it from only these of --keep."""


def show_report(report: "Report", folder: Path) -> None:
    """Print the tables, the verdict, and where the files are."""
    from gir_hf.evaluation.tables import terminal_report

    print(terminal_report(report))
    print(f"The report is {printable(folder / 'report.html')}, with report.json and clips.csv beside it.")


def _evaluate(options: argparse.Namespace) -> None:
    if not options.data and not options.speech:
        options.usage_error("give --data or --speech: a corpus or a folder of audio")
    require("eval", "Evaluating")
    from gir_hf.evaluation.contest import Protocol
    from gir_hf.evaluation.run import evaluate

    report = evaluate(
        options.models,
        pick(options, Protocol),
        options.output,
        loading=loading_options(options),
        hub=hub_options(options),
        overwrite=options.overwrite,
    )
    show_report(report, options.output)


def _calibrate(options: argparse.Namespace) -> None:
    if not options.data and not options.speech:
        options.usage_error("give --data or --speech: validation audio or a corpus, never the test set")
    require("train", "Calibrating")
    from gir_hf.evaluation.calibration import calibrate
    from gir_hf.evaluation.clips import open_sets
    from gir_hf.hub.cards import write_card
    from gir_hf.inference.resynthesizer import Resynthesizer

    if not options.checkpoint.is_dir():
        raise GIRError(f"{options.checkpoint} is not a folder. Give a finished run or a checkpoint on this disk.")
    hub = hub_options(options)
    with locked(options.checkpoint):
        gir = Resynthesizer.from_pretrained(options.checkpoint, **loading_options(options))
        drawing = {"clips": options.clips, "seconds": options.seconds, "normalize": gir.model.config.normalized_audio}
        sets = open_sets(options.data, options.speech, gir.codec, gir.num_codebooks, options.column, hub, **drawing)
        found = calibrate(
            gir,
            sets,
            judges=options.judges,
            language=options.language,
            keep=options.keep,
            most_predicted=options.most_predicted,
            hub=for_other_repository(hub, None),
        )
        path = options.checkpoint / "config.json"
        write_json(path, {**read_json(path), "waveform_defaults": found.defaults})
        if (options.checkpoint / "README.md").exists():  # it lists the defaults
            gir.model.config.waveform_defaults = found.defaults
            write_card(gir.model, options.checkpoint, options.checkpoint)
    print(found.summary)


def add_sets(parser: argparse.ArgumentParser, flag: str, text: str, clips: int, seconds: float) -> None:
    """Add the options that say what is scored, and by which judges. `flag` is for sets of any sound."""
    add = parser.add_argument
    speech = "more such sets, which get the judges and metrics of speech whatever they sound like"
    for name, explanation in ((flag, text), ("--speech", speech)):
        add(name, nargs="+", action="extend", default=[], metavar="SET", help=explanation)
    add("--clips", type=positive, default=clips, metavar="N", help=f"from each set (default: {clips})")
    add("--seconds", type=amount, default=seconds, help=f"the longest clip (default: {seconds:g})")
    judges = "all that are installed (the default), none, or names: distill_mos, zimtohrli, speaker_similarity, wer"
    add("--judges", nargs="+", default=["all"], metavar="NAME", help=judges)


def add_report(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what a report holds beside the scores."""
    add = parser.add_argument
    embedder = "FAD's: a Whisper id or folder (default: %(default)s), vggish:FILE, or none"
    add("--embedder", default="openai/whisper-tiny", metavar="NAME", help=embedder)
    add("--examples", type=count, default=2, metavar="N", help="to play, from each set (default: 2)")
    progression = "save time: leave out token accuracy and the decode at every number of codebooks"
    add("--no-progression", dest="progression", action="store_false", help=progression)


def add_contents(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what the sets hold."""
    language = "that of the speech, as in en, for word errors (default: detected in each clip, which is less steady)"
    parser.add_argument("--language", metavar="CODE", help=language)
    parser.add_argument("--column", metavar="NAME", help="the sets are data sets with this column of codes")


def _add_evaluate(commands: Commands) -> None:
    parser = add_command(commands, "evaluate", _evaluate, "score checkpoints beside the plain decode", SYSTEMS)
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a bundled name, a folder or a Hub id, with any @options")
    add("-o", "--output", type=Path, required=True, metavar="REPORT", help="the folder to make")
    add_sets(parser, "--data", SETS, 500, 10.0)
    add_contents(parser)
    add("--keep", type=positive, nargs="+", default=[1], metavar="N", help="numbers of given codebooks (default: 1)")
    add("--baseline", metavar="MODEL", help="one more model, such as the last release, to pair the others with")
    add("--codebooks", type=positive, metavar="K", help="codebooks to end with (default: each model's choice)")
    add("--decoding", choices=DECODINGS, help="default: each model's choice; nearest is the paper's rule")
    table = "fit the system 'table', which has no network, on these (default: --data)"
    add("--table-data", nargs="+", default=[], metavar="CORPUS", help=table)
    add("--token-noise", type=amount, default=0.0, metavar="SHARE", help="swap given tokens for near neighbours")
    add("--frame-loss", type=amount, default=0.0, metavar="SHARE", help="lose frames at random")
    add("--seed", type=seed, default=42, help="seed of the clips (default: 42)")
    add_report(parser)
    add("--codec", metavar="NAME", help="where the models' codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace the report if there is one")
    add_hardware(parser)
    add_hub(parser)


def _add_calibrate(commands: Commands) -> None:
    summary = "choose a checkpoint's waveform defaults again"
    more = (
        "A default stands until the judges find it worse than the plain decode, or clearly prefer another "
        "way of restoring. The choices are written into the folder's config.json."
    )
    parser = add_command(commands, "calibrate", _calibrate, summary, more)
    add = parser.add_argument
    add("checkpoint", type=Path, metavar="FOLDER", help="a finished run or a checkpoint")
    add_sets(parser, "--data", SETS, 32, 5.0)
    add_contents(parser)
    keep = "choose for these numbers of given codebooks, and leave the others as they are (default: all)"
    add("--keep", type=positive, nargs="+", metavar="N", help=keep)
    most = "try only predicting this many codebooks, such as the depth that was trained (default: 1, 2 and all)"
    add("--most-predicted", type=positive, metavar="N", help=most)
    add("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add_hardware(parser)
    add_hub(parser)


def add_commands(commands: Commands) -> None:
    """Add `evaluate` and `calibrate`."""
    _add_evaluate(commands)
    _add_calibrate(commands)
