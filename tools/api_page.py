"""Write docs/api.md from the docstrings of all that is public: `python -m tools.api_page`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gir_hf
import gir_hf.metrics
from gir_hf.core.files import write_text
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.streaming import Stream
from gir_hf.pipeline import CodecResynthesisPipeline

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API

Look up a class, a function or an argument. `python -m tools.api_page` makes this page from the docstrings. What it does
not list may change without notice.

The examples are run as tests. They use `torch`, `gir` (the `pocket` resynthesizer) with its `model`, `codec`,
`codebooks` and `config`, a 16 kHz `waveform` with its `codes` and its file `speech.wav`, and an empty `folder`.
"""
FIRST = ["Resynthesizer", "load_model", "GIRForCodecResynthesis", "GIRConfig", "Codec"]
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Yields):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)


class Entry(NamedTuple):
    """One documented class, function, method or property."""

    name: str
    value: object
    is_member: bool = False

    @property
    def docstring(self) -> str:
        """Its own, without indentation."""
        return inspect.cleandoc(self.value.__doc__ or "")


def _members(owner: type) -> Iterator[tuple[str, object]]:
    """The public methods and properties that our own classes give it, from its furthest base on."""
    members: dict[str, object] = {}
    for base in reversed(owner.__mro__):
        if base.__module__.startswith("gir_hf."):
            members |= {name: getattr(owner, name) for name in vars(base) if not name.startswith("_")}
    for name, member in members.items():
        function = member.fget if isinstance(member, property) else member
        if inspect.isroutine(function) and (function.__module__ or "").startswith("gir_hf."):
            yield name, member


def entries() -> Iterator[Entry]:
    """All that is public, in the page's order."""
    names = [*FIRST, *(name for name in gir_hf.__all__ if name not in FIRST)]
    top = {name: getattr(gir_hf, name) for name in names}
    top |= {"Stream": Stream, "VoicePrompt": VoicePrompt, "pipeline.CodecResynthesisPipeline": CodecResynthesisPipeline}
    top |= {f"metrics.{name}": getattr(gir_hf.metrics, name) for name in gir_hf.metrics.__all__}
    for name, value in top.items():
        yield Entry(name, value)
        if inspect.isclass(value):
            yield from (Entry(f"{name}.{member}", found, is_member=True) for member, found in _members(value))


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
