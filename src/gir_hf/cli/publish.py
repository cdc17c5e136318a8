"""gir publish."""

import argparse
import tempfile
from pathlib import Path

from gir_hf.cli.options import Commands, add_command
from gir_hf.core.errors import GIRError, printable, require
from gir_hf.core.locations import find_local


def _publish(options: argparse.Namespace) -> None:
    folder = find_local(options.folder, "models")
    if folder is None or not folder.is_dir():
        raise GIRError(f"{options.folder} is not a folder. Give a run, a checkpoint, a corpus or spaces_demo.")
    from gir_hf.core.cards import read_credits
    from gir_hf.hub.destination import Destination
    from gir_hf.hub.publishing import stage_corpus, stage_model, stage_space
    from gir_hf.inference.resynthesizer import Resynthesizer

    kind = "space" if (folder / "app.py").is_file() else "dataset" if (folder / "corpus.json").is_file() else "model"
    destination = Destination(
        options.repo_id, options.private, revision=options.revision, kind=kind, hardware=options.hardware
    )
    name = options.repo_id if options.dry_run or options.show_card else destination.full_id
    credits = read_credits(folder, options.license, options.sources)
    with tempfile.TemporaryDirectory() as scratch:
        staged = Path(scratch, "upload")
        if kind == "space":
            stage_space(staged, folder)
        elif kind == "dataset":
            require("train", "Publishing a corpus")
            stage_corpus(staged, folder, name, credits)
        else:
            gir = Resynthesizer.from_pretrained(folder, codec=options.codec, device="cpu")
            stage_model(staged, gir, name, folder, options.report, credits)

        if options.show_card:
            print((staged / "README.md").read_text(encoding="utf-8").rstrip("\n"))
        elif options.dry_run:
            for path in sorted(filter(Path.is_file, staged.rglob("*"))):
                print(f"{path.stat().st_size:>12,}  {printable(path.relative_to(staged).as_posix())}")
        else:
            print(destination.send(staged))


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
