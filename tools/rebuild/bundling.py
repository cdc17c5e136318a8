"""Put a trained model into the package, and write the cards of a checkout."""

from pathlib import Path

from gir_hf.core.cards import read_credits
from gir_hf.core.files import read_json, write_json, write_text
from gir_hf.core.locations import BUNDLED
from gir_hf.hub.cards import card_for
from gir_hf.models.auto import load_model

MODELS = BUNDLED / "models"
REMOTE_CODE_KEYS = ("auto_map", "custom_pipelines")


def bundle(name: str, run: Path) -> None:
    """Copy a run's model in half precision. The fingerprint is taken in that precision too, so it holds."""
    model = load_model(run)
    record = read_json(run / "run.json")
    model.config.codec_revision = None  # a mirror's commit may be unknown to the Hub; the fingerprint guards the codec
    model.half().save_pretrained(MODELS / name)
    # A bundled model opens by its name, so it needs no code for transformers' Auto classes.
    (MODELS / name / "modeling_gir.py").unlink()
    config = read_json(MODELS / name / "config.json")
    write_json(MODELS / name / "config.json", {key: config[key] for key in config if key not in REMOTE_CODE_KEYS})
    for corpus in record["data"]:
        corpus["name"] = Path(corpus["name"]).name
    settings = record["settings"]
    settings |= {
        "data": [Path(path).name for path in settings["data"]],
        "init": settings["init"] and Path(settings["init"]).name,
    }
    for stage in record.get("earlier_stages", []):
        stage["corpora"] = [Path(corpus).name for corpus in stage["corpora"]]
    write_json(MODELS / name / "run.json", record)


def write_cards(name: str) -> None:
    """Write a bundled model's card."""
    checkout = Path(__file__).parents[2]
    folder = MODELS / name
    card = card_for(load_model(name), name, folder, folder, read_credits(folder, None, None))
    write_text(checkout / "hub_cards" / f"{name}.md", card)
