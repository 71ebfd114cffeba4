"""From a TOML table to a frozen dataclass, with errors that name the setting."""

import dataclasses
import re
import tomllib
import typing
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from authd.errors import Misconfigured
from authd.model.text import decode_document, printable

T = TypeVar("T")

_TOML_WORDS = {
    "`array`": "a list",
    "`bool`": "true or false",
    "`float`": "a fraction",
    "`int`": "a whole number",
    "`object`": "a table",
    "`str`": "a string",
}


def read_text(file: Path) -> str:
    try:
        return decode_document(file.read_bytes())
    except OSError as error:
        raise Misconfigured(f"cannot read the settings file {file}: {error.strerror}") from None


def parse_document(text: str, file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise Misconfigured(f"{file} is not valid TOML: {printable(str(error))}") from None


def read_file(file: Path, kind: type[T]) -> T:
    """A file that is one table."""
    document = parse_document(read_text(file), file)
    try:
        return read_table(document, kind, "", file.absolute().parent)
    except Misconfigured as error:
        raise Misconfigured(f"{file}: {str(error).lstrip('.: ')}") from None


def read_table(table: object, kind: type[T], name: str, folder: Path) -> T:
    """Paths come back joined to `folder`, defaults included.

    If `kind` has `_tables`, that gives the class of each table within it.
    """
    if not isinstance(table, dict):
        raise Misconfigured(f"{name} must be a table: write [{name}]")
    fields = typing.get_type_hints(kind)
    refuse_unknown(table, fields, name and f"{name}.")
    inner_tables: dict[str, type] = getattr(kind, "_tables", {})
    inner: dict[str, object] = {
        field: read_table(table[field], own, f"{name}.{field}", folder)
        for field in table
        if (own := inner_tables.get(field))
    }
    try:
        settings = msgspec.convert(table, kind, dec_hook=_path)
    except msgspec.ValidationError as error:
        raise Misconfigured(_explain(str(error), name, fields)) from None
    paths = {
        field: folder / value
        for field in fields
        if isinstance(value := getattr(settings, field), Path)
    }
    return dataclasses.replace(settings, **paths, **inner)  # type: ignore[type-var]


def refuse_unknown(
    given: Iterable[str], known: Collection[str], prefix: str = "", what: str = "setting"
) -> None:
    for name in given:
        if name not in known:
            nearest = get_close_matches(name.lower(), known, n=1, cutoff=0)
            remedy = f"the nearest is {prefix}{nearest[0]}" if nearest else "remove it"
            raise Misconfigured(f"{prefix}{printable(name, 80)} is not a {what}: {remedy}")


def _path(kind: type, value: object) -> Path:
    if kind is not Path or not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("expected the path of a file or folder")
    return Path(value)


def _explain(message: str, table: str, fields: dict[str, Any]) -> str:
    problem, _, where = message.partition(" - at `$")
    where = where.removesuffix("`")
    problem = problem.replace(" | null", "").replace("Object missing required field", "it needs")
    for word, plain in _TOML_WORDS.items():
        problem = problem.replace(word, plain)
    field = fields.get(re.sub(r"\W.*", "", where.removeprefix(".")))
    if typing.get_origin(field) is typing.Literal:
        problem = "expected " + " or ".join(f'"{word}"' for word in typing.get_args(field))
    return f"{table}{where}: {problem[0].lower()}{problem[1:]}"
