"""Fill the templates in hub_cards. A corpus and a model each have a card, and both state their credits."""

import re
from pathlib import Path

import jinja2
from huggingface_hub import CardData
from pydantic import Field

from gir_hf.core.errors import printable
from gir_hf.core.files import check_input, check_legible, decode_text
from gir_hf.core.schemas import Stored, read_stored

PACKAGE = Path(__file__).parents[1]
TEMPLATES = [PACKAGE / "hub_cards", PACKAGE.parents[1] / "hub_cards"]  # in a wheel, and in a checkout
MARKUP = re.compile(r"[\\`*\[\]<>&|$~]|(?<!\w)_|_(?!\w)|^[#+-](?!\d)")


class Credits(Stored):
    """credits.json: the licence of the files, where the audio came from, and limits to state."""

    license: str | None = None
    sources: list[str] = Field(default_factory=list)
    limits: list[str] = Field(default_factory=list)


def read_credits(folder: Path | None, license: str | None = None, sources: Path | None = None) -> Credits:
    """A folder's credits.json, overridden by a licence id and by a text file with one source on each line."""
    credits = Credits(format_version=Credits.NEWEST_VERSION)
    if folder is not None and (folder / "credits.json").is_file():
        credits = read_stored(folder / "credits.json", Credits, remedy="Correct it, or delete it.")
    if license := license or credits.license:
        credits.license = license.strip().lower()  # as all the Hub's ids are
    if sources:
        lines = check_legible(decode_text(check_input(sources).read_bytes()), sources).splitlines()
        credits.sources = [line for line in lines if line.strip()]
    return credits


def plain(value: object) -> str:
    """Users' text, kept from becoming Markdown or HTML."""
    text = printable(" ".join(str(value).split()))
    return MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", text)


def is_hub_id(name: str) -> bool:
    """Whether the name has the form owner/name, and is no path here."""
    return bool(re.fullmatch(r"\w[\w.-]{0,95}/\w[\w.-]{0,95}", name)) and not Path(name).exists()


def public_name(name: str) -> str:
    """A Hub id as it is; of a path on the publisher's disk, the last part alone."""
    return name if is_hub_id(name) else Path(name).name


def render(template: str, metadata: CardData, **values: object) -> str:
    """A whole card: its metadata, then the template filled with `values`."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"plain": plain, "public": public_name}
    return f"---\n{metadata.to_yaml()}\n---\n\n{templates.get_template(template).render(**values)}"
