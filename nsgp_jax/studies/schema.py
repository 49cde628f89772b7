"""Checks on the values of a study's TOML file. `place` says where in the file a value is."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nsgp_jax.errors import InputError, listing

Settings = dict[str, Any]


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Name the choice nearest to a misspelt word, or else list the choices."""
    choices = list(choices)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from: {listing(choices, most=16)}" if choices else "there are none to choose"


def check_keys(table: Iterable[str], known: Iterable[str], place: str) -> None:
    """Refuse a key that is not known, suggesting the nearest that is."""
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r} in {place}; {suggestion(key, known)}")


def as_table(value: Any, place: str) -> dict[str, Any]:
    """Require a table."""
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table of keys and values, not {value!r}")
    return value


def as_tables(value: Any, place: str) -> list[dict[str, Any]]:
    """Require a list of tables."""
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f"{place} must be a list of tables: write [[...]], or [{{...}}, {{...}}]")
    return value


def as_text(value: Any, place: str) -> str:
    """Require a string that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{place} must be text in quotes, not {value!r}")
    return value


def as_texts(value: Any, place: str) -> list[str]:
    """Require a list of distinct strings, at least one."""
    if not isinstance(value, list) or not value:
        raise InputError(f'{place} must be a list such as ["a", "b"], not {value!r}')
    texts = [as_text(item, f"each of {place}") for item in value]
    if len(set(texts)) < len(texts):
        raise InputError(f"{place} repeats an entry; list each once")
    return texts


def as_integer(value: Any, place: str, least: int, most: float = math.inf) -> int:
    """Require a whole number in a range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{place} must be a whole number {bounds}, not {value!r}")
    return int(value)


def is_number(value: Any) -> bool:
    """Tell numbers from everything else, true and false included."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_number(value: Any, place: str) -> float:
    """Require a number."""
    if not is_number(value):
        raise InputError(f"{place} must be a number, not {value!r}")
    return float(value)


def check_name(name: str, place: str) -> None:
    """Require a name that can head a column and stand in a ratio."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} in {place} must be made of letters, digits and _ . -")


def check_scalar(value: Any, place: str) -> None:
    """Require a single finite number, string or boolean."""
    if not (isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))):
        raise InputError(f"{place} must be one finite number, text or true/false, not {value!r}")


def check_plain(value: Any, place: str) -> None:
    """Require scalars, or lists and tables of them: what the study's JSON record can hold."""
    if isinstance(value, dict):
        for key, item in value.items():
            check_plain(item, f"{place}.{key}" if place else key)
    elif isinstance(value, list):
        for item in value:
            check_plain(item, place)
    else:
        check_scalar(value, place)


def select(where: Any, cells: Sequence[Settings], place: str) -> list[int]:
    """Return the indices of the cells that match `where = {key = value or [values]}`."""
    place = f"`where` of {place}"
    wanted = {k: v if isinstance(v, list) else [v] for k, v in as_table(where, place).items()}
    check_keys(wanted, setting_names(cells), place)
    for key, values in wanted.items():
        present = list(dict.fromkeys(cell[key] for cell in cells if key in cell))
        for value in values:
            if value not in present:
                raise InputError(
                    f"{place} asks for {key} = {value!r}, but the grid has {listing(present)}"
                )
    chosen = [
        index
        for index, cell in enumerate(cells)
        if all(key in cell and cell[key] in values for key, values in wanted.items())
    ]
    if not chosen:
        raise InputError(f"{place} matches no cell; widen it or add the cell to the grid")
    return chosen


def setting_names(cells: Iterable[Settings]) -> list[str]:
    """List the cells' keys in order of first appearance."""
    return list(dict.fromkeys(key for cell in cells for key in cell))


def describe(settings: Mapping[str, Any]) -> str:
    """Label a cell by its settings."""
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "the only cell"
