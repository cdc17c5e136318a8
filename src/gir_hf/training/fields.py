"""How a setting is declared. It becomes a flag, a key of the settings file and a key of run.json."""

from decimal import Decimal, InvalidOperation
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

T = TypeVar("T")


def _parse_exponent(value: object) -> object:
    """Let `2e5` stand for a whole number."""
    try:
        number = Decimal(value) if isinstance(value, str) else None
    except InvalidOperation:
        return value
    return number if number is not None and number.adjusted() < 30 else value


def _fold_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class FreeToChange:
    """Marks a setting with no bearing on the weights, which may differ when a run resumes."""


Whole = Annotated[int, BeforeValidator(_parse_exponent)]
Size = Annotated[Whole, Field(ge=1, le=1 << 20)]
Share = Annotated[float, Field(ge=0, le=1)]
AnyCase = Annotated[T, BeforeValidator(_fold_case)]
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Free = Annotated[T, FreeToChange]


class SettingsGroup(BaseModel):
    """Some of the trainer's settings. A field's description is its line in `gir train --help`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)
