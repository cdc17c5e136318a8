"""gir publish."""

import argparse
from pathlib import Path

from gir_hf.cli.options import Commands, add_command
from gir_hf.core.errors import GIRError, require
from gir_hf.core.locations import find_local


def _publish(options: argparse.Namespace) -> None:
    folder = find_local(options.folder, "models")
    if folder is None or not folder.is_dir():
        raise GIRError(f"{options.folder} is not a folder. Give a run, a checkpoint, a corpus or spaces_demo.")
    from gir_hf.core.cards import read_credits
    from gir_hf.hub import publishing
    from gir_hf.hub.destination import Destination
    from gir_hf.inference.resynthesizer import Resynthesizer

    destination = Destination(
        options.repo_id,
        private=options.private,
        revision=options.revision,
        dry_run=options.dry_run,
        show_card=options.show_card,
        hardware=options.hardware,
    )
    credits = read_credits(folder, options.license, options.sources)
    if (folder / "app.py").is_file():
        print(publishing.publish_space(folder, destination))
    elif (folder / "corpus.json").is_file():
        require("train", "Publishing a corpus")
        print(publishing.publish_corpus(folder, destination, credits))
    else:
        gir = Resynthesizer.from_pretrained(folder, codec=options.codec, device="cpu")
        print(publishing.publish_model(gir, destination, records=folder, report=options.report, credits=credits))


def add_commands(commands: Commands) -> None:
    """Add `publish`."""
    more = "The token comes from `hf auth login` or HF_TOKEN."
    parser = add_command(commands, "publish", _publish, "upload a checkpoint, a corpus or the Space to the Hub", more)
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="a run or checkpoint, a corpus, or spaces_demo")
    add("repo_id", metavar="REPO_ID", help="owner/name")
    add("--dry-run", action="store_true", help="list the files, and send nothing")
    add("--show-card", action="store_true", help="print the card, and send nothing")
    add("--private", action="store_true", help="make a new repository private, and refuse one that is public")
    add("--revision", metavar="BRANCH", help="commit to this branch")
    add("--hardware", metavar="NAME", help="what a Space runs on, such as cpu-upgrade; the Hub may charge for it")
    add("--report", type=Path, help="a `gir evaluate` folder, whose figures go in the card")
    add("--license", metavar="ID", help="the licence for the card, such as cc-by-4.0")
    add("--sources", type=Path, metavar="FILE", help="the training audio for the card: a source and its licence a line")
    add("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
