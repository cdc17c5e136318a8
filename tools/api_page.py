"""Write docs/api.md from the docstrings of what users call: `python -m tools.api_page`."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gir_hf.core.files import write_text

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API

Look up a class, a function or an argument. `python -m tools.api_page` makes this page from the docstrings. It lists
what most programs need; the other pages show the rest where it is used.

The examples are run as tests. They use `torch`, `gir` (the `pocket` resynthesizer) with its `model`, `codec`,
`codebooks` and `config`, a 16 kHz `waveform` with its `codes` and its file `speech.wav`, and an empty `folder`.
"""
# Each class or function, with the methods to list.
LISTED = {
    "gir_hf:Resynthesizer": (
        "from_pretrained encode decode resynthesize prepare_prompt stream push_streams attach streamer "
        "save_pretrained push_to_hub"
    ),
    "gir_hf.inference.streaming:Stream": "push lose flush",
    "gir_hf:Layout": "from_tokenizer",
    "gir_hf:encode_message": "",
    "gir_hf:decode_message": "",
    "gir_hf:read_message": "",
    "gir_hf:write_message": "",
    "gir_hf:load_model": "",
    "gir_hf:GIRForCodecResynthesis": "for_codebooks forward generate complete",
    "gir_hf:GIRConfig": "",
    "gir_hf:Codec": "from_pretrained encode decode",
    "gir_hf:Codebooks": "",
    "gir_hf:register_codec": "",
    "gir_hf:DataCollatorForCodecResynthesis": "",
    "gir_hf:decoder_loss": "",
    "gir_hf.metrics:Panel": "against",
    "gir_hf:GIRError": "",
}
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Yields):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)


class Entry(NamedTuple):
    """One documented class, function or method."""

    name: str
    value: object
    is_member: bool = False

    @property
    def docstring(self) -> str:
        """Its own, without indentation."""
        return inspect.cleandoc(self.value.__doc__ or "")


def entries() -> Iterator[Entry]:
    """All that is listed, in the page's order."""
    for path, methods in LISTED.items():
        name = path.split(":")[1]
        value = pkgutil.resolve_name(path)
        yield Entry(name, value)
        yield from (Entry(f"{name}.{method}", getattr(value, method), is_member=True) for method in methods.split())


def _as_list(section: re.Match[str]) -> str:
    title, body = section.groups()
    if title not in ("Args", "Attributes"):
        return f"{title}: {' '.join(body.split())}\n\n"
    items = [" ".join(item.split()) for item in re.split(r"\n(?= {4}\S)", body) if item.strip()]
    return "".join(re.sub(r"^(\S+?)(?=[ :])", lambda name: f"- `{name[1]}`", item) + "\n" for item in items) + "\n"


def _as_markdown(entry: Entry) -> str:
    text = SECTION.sub(_as_list, entry.docstring + "\n")
    text = re.sub(r"\[`~?([\w.]+)`\]", r"`\1`", text)
    text = text.replace("Example:\n\n", "").replace("```python", "```pycon").replace("  # doctest: +SKIP", "")
    return f"{'###' if entry.is_member else '##'} {entry.name}\n\n{text.strip()}\n"


def page() -> str:
    """The whole page."""
    contents = ", ".join(
        f"[`{entry.name}`](#{entry.name.lower().replace('.', '')})" for entry in entries() if not entry.is_member
    )
    return "\n".join([INTRODUCTION, contents + "\n", *map(_as_markdown, entries())])


if __name__ == "__main__":
    write_text(PAGE, page())
