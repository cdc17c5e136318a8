"""The command line of scripts/rebuild.py. Each step imports what it needs when it runs."""

import argparse
from pathlib import Path


def build_parser() -> argparse.ArgumentParser:
    """One subcommand for each step."""
    parser = argparse.ArgumentParser(description="Rebuild the bundled weights, step by step.")
    steps = parser.add_subparsers(dest="step", required=True)

    step = steps.add_parser("audio", help="fetch the Debian packages, and sort all audio into its splits")
    step.add_argument("librispeech", type=Path, help="a folder with the LibriSpeech clips")
    step.add_argument("output", type=Path)

    step = steps.add_parser("voices", help="sort speech by speaker, into training and validation")
    step.add_argument("many_languages", type=Path, help="Common Voice, as LANGUAGE/validated.tsv and LANGUAGE/clips")
    step.add_argument("english", type=Path, help="Common Voice in English, as validated.tsv, invalidated.tsv and clips")
    step.add_argument("librispeech", type=Path, help="a folder with the LibriSpeech clips")
    step.add_argument("output", type=Path)

    step = steps.add_parser("codec", help="train the codec")
    step.add_argument("audio", type=Path)
    step.add_argument("output", type=Path)
    step.add_argument("--steps", type=int, default=6000)

    step = steps.add_parser("remix", help="make varied audio from the training recordings")
    step.add_argument("folders", type=Path, nargs="+")
    step.add_argument("--output", "-o", type=Path, required=True)
    step.add_argument("--hours", type=float, required=True)
    step.add_argument("--speech", action="store_true", help="change the speed less, and never mix two recordings")

    step = steps.add_parser("bundle", help="copy a finished run into the package, in half precision")
    step.add_argument("name", choices=("pocket", "mimi"))
    step.add_argument("run", type=Path)

    step = steps.add_parser("cards", help="write a bundled model's card, from its report.json, and the Space's")
    step.add_argument("name", choices=("pocket", "mimi"))
    return parser


def main() -> None:
    """Run the step that the command line names."""
    options = build_parser().parse_args()
    if options.step == "audio":
        from tools.rebuild.sources import prepare

        prepare(options.librispeech, options.output, packages=options.output.with_name("packages"))
    elif options.step == "voices":
        from tools.rebuild.voices import prepare_voices

        prepare_voices(options.many_languages, options.english, options.librispeech, options.output)
    elif options.step == "codec":
        from tools.rebuild.codec_training import train_codec

        train_codec(options.audio, options.output, steps=options.steps)
    elif options.step == "remix":
        from tools.rebuild.remix import remix

        remix(options.folders, options.output, hours=options.hours, speech=options.speech)
    elif options.step == "bundle":
        from tools.rebuild.bundling import bundle

        bundle(options.name, options.run)
    else:
        from tools.rebuild.bundling import write_cards

        write_cards(options.name)
