"""Put a trained model into the package, and write the cards of a checkout."""

from pathlib import Path

from gir_hf.auto import load_model
from gir_hf.files import read_json, write_json, write_text
from gir_hf.hub import cards
from gir_hf.hub.publishing import card_for, read_credits
from gir_hf.locations import BUNDLED
from gir_hf.resynthesizer import Resynthesizer

POCKET = BUNDLED / "models" / "pocket"


def bundle(run: Path) -> None:
    """The codec's geometry is in half precision already, so only the model's own weights are rounded."""
    model, record = load_model(run), read_json(run / "run.json")
    model.config.codec = "pocket"
    model.half().save_pretrained(POCKET)
    for corpus in record["data"]:
        corpus["name"] = Path(corpus["name"]).name
    settings = record["settings"]
    settings |= {
        "data": [Path(name).name for name in settings["data"]],
        "init": settings["init"] and Path(settings["init"]).name,
    }
    write_json(POCKET / "run.json", record)


def write_cards(report: Path) -> None:
    checkout, gir = cards.TEMPLATES[1].parent, Resynthesizer.from_pretrained("pocket")
    write_text(
        checkout / "hub_cards" / "pocket.md", card_for(gir, "pocket", POCKET, report, read_credits(POCKET, None, None))
    )
    write_text(checkout / "spaces_demo" / "README.md", cards.space_card())
