"""The layouts that have names."""

from dataclasses import replace

from gir_hf.core.errors import GIRError
from gir_hf.tokens.layouts.description import Layout
from gir_hf.tokens.layouts.quirks import BarkQuirks, CsmQuirks, MoshiQuirks, ParlerQuirks, QuirkyLayout

DAC = ("dac", 44_100)
MIMI = ("mimi", 24_000)
MOSHI_SPECIAL_IDS = (2048, -1, -2)

_PARLER = QuirkyLayout(
    name="parler",
    codec=DAC,
    size=1024,
    delays=range(9),
    start_ids=[1025],
    end_ids=[1024],
    stray_ids=range(1026, 1088),
    folds_batch=True,
    may_be_aligned=True,
    quirks=ParlerQuirks(),
)
_DIA = Layout(
    name="dia",
    codec=DAC,
    size=1024,
    delays=[0, *range(8, 16)],
    start_ids=[1026],
    end_ids=[1024, 1025],
    time_first=True,
    may_be_aligned=True,
)
_ZONOS = Layout(
    name="zonos",
    codec=DAC,
    size=1024,
    delays=range(9),
    start_ids=[1025],
    end_ids=[1024, 1025, -1],
    may_be_aligned=True,
)
_MUSICGEN = Layout(
    name="musicgen",
    codec=("encodec", 32_000),
    size=2048,
    delays=range(4),
    start_ids=[2048],
    end_ids=[2048],
    folds_batch=True,
    may_be_aligned=True,
)
_CSM = QuirkyLayout(
    name="csm",
    codec=MIMI,
    size=2048,
    delays=[0] * 32,
    stray_ids=[2048, 2049, 2050],
    missing_id=2050,
    time_first=True,
    quirks=CsmQuirks(),
)
_MOSHI = QuirkyLayout(
    name="moshi",
    codec=MIMI,
    size=2048,
    delays=[0] + [1] * 7,
    start_ids=MOSHI_SPECIAL_IDS,
    end_ids=MOSHI_SPECIAL_IDS,
    text_rows=1,
    may_be_aligned=True,
    quirks=MoshiQuirks(),
)
_MOSHI_TRANSFORMERS = Layout(
    name="moshi-transformers",
    codec=MIMI,
    size=2048,
    delays=[0] * 8,
    start_ids=MOSHI_SPECIAL_IDS,
    end_ids=MOSHI_SPECIAL_IDS,
)
_BARK = QuirkyLayout(
    name="bark",
    codec=("encodec", 24_000),
    size=1024,
    delays=[0] * 8,
    missing_id=1024,
    quirks=BarkQuirks(),
)

LAYOUTS: dict[str, Layout] = {
    layout.name: layout
    for layout in (
        _PARLER,
        _DIA,
        _ZONOS,
        _MUSICGEN,
        replace(_MUSICGEN, name="musicgen-stereo", channels=2),
        _CSM,
        _MOSHI,
        _MOSHI_TRANSFORMERS,
        replace(_MOSHI_TRANSFORMERS, name="moshi-step", text_rows=1),
        _BARK,
    )
}


def find_layout(layout: str | Layout) -> Layout:
    """The layout of this name, or the one that was given."""
    if isinstance(layout, Layout):
        return layout
    if not isinstance(layout, str) or layout not in LAYOUTS:
        raise GIRError(f"There is no layout {layout!r}. Choose from: {', '.join(LAYOUTS)}.")
    return LAYOUTS[layout]
