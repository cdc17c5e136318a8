"""Check what we stored, where it is opened, against one pydantic schema for each format."""

from pathlib import Path
from typing import Annotated, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version, read_json

Count = Annotated[int, Field(ge=0, lt=1 << 63)]
PositiveCount = Annotated[int, Field(gt=0, lt=1 << 63)]

MAX_FAULTS_SHOWN = 3
REMEDY = "Copy or create it again."


class Schema(BaseModel):
    """The base of every stored structure.

    Types are strict (`"3"` and `true` are not integers, though an integer is a float), and NaN and
    infinity are refused. Unknown keys are kept, so `model_dump()` gives back all that was read.
    JSON has no tuples, so declare sequences as `list`.
    """

    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="allow", defer_build=True)


class Stored(Schema):
    """The base of a whole file's schema. A subclass raises `NEWEST_VERSION` when its format changes."""

    NEWEST_VERSION: ClassVar[int] = 1

    format_version: int


SchemaT = TypeVar("SchemaT", bound=BaseModel)


def describe_faults(error: ValidationError) -> str:
    """Say in one line which keys are wrong, and how."""
    faults = []
    for fault in error.errors()[:MAX_FAULTS_SHOWN]:
        key = ".".join(str(part)[:40] for part in fault["loc"])
        message = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if fault["type"] == "missing":
            faults.append(f"'{key}' is missing")
        elif key:
            faults.append(f"'{key}' is {fault['input']!r:.40} ({message[:1].lower()}{message[1:]})")
        else:
            faults.append(message)
    if error.error_count() > MAX_FAULTS_SHOWN:
        faults.append(f"and {error.error_count() - MAX_FAULTS_SHOWN} more")
    return "; ".join(faults)


def check_stored(value: object, schema: type[SchemaT], name: object, *, remedy: str = REMEDY) -> SchemaT:
    """Check a parsed value against `schema`. The version comes first, if the schema has one."""
    if issubclass(schema, Stored):
        version = value.get("format_version") if isinstance(value, dict) else None
        check_version(version, schema.NEWEST_VERSION, name)
    try:
        return schema.model_validate(value)
    except ValidationError as error:
        raise GIRError(f"{name} is damaged: {describe_faults(error)}. {remedy}") from None


def read_stored(path: Path, schema: type[SchemaT], *, remedy: str = REMEDY) -> SchemaT:
    """Read a JSON file and check it with `check_stored`."""
    return check_stored(read_json(path), schema, path, remedy=remedy)
