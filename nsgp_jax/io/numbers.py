"""From cells to numbers: decimal marks, missing marks and detection limits."""

import logging
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Literal

import numpy as np
from jaxtyping import Float

from nsgp_jax.errors import InputError
from nsgp_jax.io.codes import among, likely_codes, lone_negative, repeated_wild
from nsgp_jax.io.options import Options
from nsgp_jax.io.regular import short_decimals
from nsgp_jax.io.table import Table, distinct, first_of, label

log = logging.getLogger("nsgp_jax")

Kind = Literal["value", "covariate", "coordinate", "degrees"]
Fault = Callable[[int, str], InputError]

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
    | {"-", "--", "---", "\u2013", "\u2014", ".", "..", "?"}
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\uff0d\uff0e\xa0\u202f\u2009\u2019", "---.   '")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ ']\d{3})+([.,]\d*)?")
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?((\d+([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?"
        rf"|(?P<grouped>[1-9]\d{{0,2}}([{group}]\d{{3}})+([{point}]\d*)?))"
    )
    for mark, point, group in (("point", ".", ","), ("comma", ",", "."))
}
# Text of these characters that `float` accepts is a number with a decimal point, and no other.
_PLAIN = b"\0 +-.0123456789Ee"
_SHARE_OF_LIMIT = {"missing": np.nan, "limit": 1.0, "half": 0.5, "zero": 0.0}
_ASK_DECIMAL = "say which is the decimal mark with --decimal point or --decimal comma"


def read_numbers(
    table: Table, columns: Sequence[int], options: Options, kind: Kind
) -> Float[np.ndarray, "rows columns"]:
    """Return columns that hold the same quantity as numbers, with NaN for a missing one."""
    blocks = [table.columns[column] for column in columns]
    native = all(block.dtype.kind in "fiub" for block in blocks)
    for column, block in zip(columns, blocks, strict=True):
        if block.dtype.kind in "Mmc":
            raise table.error(0, column, f"'{block[0]}' is not a real number")

    def fault(position: int, cause: str) -> InputError:
        return table.error(position // len(columns), columns[position % len(columns)], cause)

    numbers = (
        _plain_numbers(table, columns, options, kind) if table.encoded and not native else None
    )
    if numbers is None:
        cells = np.stack([block.astype(float if native else object) for block in blocks], 1).ravel()
        numbers = cells if native else _parse(cells, table, options, kind, fault)
    if kind in ("value", "covariate"):
        numbers[among_marks(numbers, options.missing)] = np.nan
    if np.isinf(numbers).any():
        raise fault(first_of(np.isinf(numbers)), "the number is infinite; correct or remove it")
    if kind != "degrees":
        _check_codes(numbers, options, kind, fault)
    return numbers.reshape(len(table), len(columns))


def is_number(text: str) -> bool:
    """Say whether text is a number under either decimal mark."""
    return bool(_marks(_tidy(text)))


def _tidy(text: str) -> str:
    text = text.translate(_TYPOGRAPHY)
    return re.sub("[ ']", "", text) if _SPACED.fullmatch(text) else text


def _marks(text: str) -> list[str]:
    """Return the decimal marks under which text is a number."""
    return [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(text)]


def _to_float(text: str, mark: str) -> float:
    if mark == "point":
        return float(text.replace(",", ""))
    return float(text.replace(".", "").replace(",", "."))


def _plain_numbers(
    table: Table, columns: Sequence[int], options: Options, kind: Kind
) -> np.ndarray | None:
    """Return in bulk what `_parse` would, if there are only plain numbers and missing marks."""
    if kind != "degrees" and options.decimal != "point":
        shown = _marks_shown(table)
        if options.decimal or "comma" in shown or (not shown and table.separator == ";"):
            return None
    blocks = []
    for column in columns:
        if column not in table.parsed:
            table.parsed[column] = _plain_column(table.columns[column], options)
        if (numbers := table.parsed[column]) is None:
            return None
        blocks.append(numbers)
    return np.stack(blocks, 1).ravel()


def _plain_column(cells: np.ndarray, options: Options) -> np.ndarray | None:
    numbers = short_decimals(cells)
    left = np.flatnonzero(np.isnan(numbers))
    cells = cells[left]
    characters = cells.view(np.uint8).reshape(-1, cells.itemsize)
    plain = (characters - ord("0") < 10).any(axis=1)
    if cells.tobytes().translate(None, _PLAIN):
        plain &= np.isin(np.arange(256), list(_PLAIN))[characters].all(axis=1)
    marked = {mark.casefold() for mark in options.missing}
    if not all(_is_missing(label(cell), marked) for cell in distinct(cells[~plain])[1]):
        return None
    try:
        with np.errstate(over="ignore"):
            numbers[left[plain]] = cells[plain].astype(float)
    except ValueError:
        return None
    return numbers


def _is_missing(text: str, marked: set[str]) -> bool:
    return text.casefold() in MISSING or (text.casefold() in marked and not is_number(text))


def _marks_shown(table: Table) -> set[str]:
    """Return the decimal marks that the first rows of any column prove."""
    cells = [cell for c in table.columns if c.dtype.kind != "f" for cell in c[:500].tolist()]
    if table.encoded:
        # Only a cell with a comma or several points can prove the comma, and one proof is enough.
        commas = [cell for cell in cells if b"," in cell or cell.count(b".") > 1]
        dotted = (cell for cell in cells if b"." in cell)
        points = (cell for cell in dotted if _marks(cell.decode().strip()) == ["point"])
        cells = [cell.decode() for cell in (*commas, *islice(points, 1))]
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    return {marks[0] for text in texts if len(marks := _marks(text)) == 1}


def _parse(
    cells: np.ndarray, table: Table, options: Options, kind: Kind, fault: Fault
) -> np.ndarray:
    codes, uniques = distinct(cells)

    def fault_at(code: int, cause: str) -> InputError:
        return fault(first_of(codes == code), f"{label(uniques[code])!r} {cause}")

    marked = {mark.casefold() for mark in options.missing}
    numbers = np.full(len(uniques), np.nan)
    texts, shares = {}, {}
    for code, cell in enumerate(uniques):
        if isinstance(cell, Real | Decimal):
            numbers[code] = float(cell)
            continue
        text = label(cell)
        if _is_missing(text, marked):
            continue
        if kind == "value" and text[0] in "<>≤≥" and is_number(limit := text[1:].lstrip("= ")):
            choices = list(_SHARE_OF_LIMIT)[: 4 if text[0] in "<≤" else 2]
            if options.censored not in choices:
                remedy = f"say what to use for it with --censored {'|'.join(choices)}"
                raise fault_at(code, f"is a detection limit, not a measurement; {remedy}")
            text, shares[code] = limit, _SHARE_OF_LIMIT[options.censored]
        texts[code] = _tidy(text.removesuffix("°") if kind == "degrees" else text)
        if not _marks(texts[code]):
            raise fault_at(code, _not_a_number(text, kind))
    # Degrees have no thousands, so whichever mark they hold is the decimal one.
    mark = None if kind == "degrees" else options.decimal or _decimal_mark(texts, table, fault_at)
    for code, text in texts.items():
        own = mark or ("comma" if "," in text else "point")
        if not _GRAMMAR[own].fullmatch(text):
            raise fault_at(code, f"is not a number with a decimal {own}; correct it or --decimal")
        numbers[code] = _to_float(text, own) * shares.get(code, 1.0)
    if shares:
        count = np.isin(codes, list(shares)).sum()
        log.info("%s: %d values past a detection limit: %s", table.name, count, options.censored)
    return numbers[codes]


def _not_a_number(text: str, kind: Kind) -> str:
    if kind == "degrees":
        return (
            "is not a number; give decimal degrees, negative to the west and south, or 41°52'30\"N"
        )
    if kind == "covariate":
        return "is not a number; correct it, or give --categorical if the column holds categories"
    if kind != "value":
        return "is not a number; correct it"
    return f"is not a number; correct it, or give --missing {text!r} if it marks a missing value"


def _decimal_mark(texts: dict[int, str], table: Table, fault: Fault) -> str:
    """Choose the decimal mark. A number such as 1.234 or 1,234 proves nothing by itself."""
    proof: dict[str, int] = {}
    doubt: dict[str, int] = {}
    grouped = False
    for code, text in texts.items():
        marks = _marks(text)
        if len(marks) == 1:
            proof.setdefault(marks[0], code)
            grouped = grouped or ("," if marks[0] == "point" else ".") in text
        elif "." in text or "," in text:
            doubt.setdefault("point" if "." in text else "comma", code)
    if len(proof) == 2:
        first, second = sorted(proof.values())
        raise fault(second, f"and {texts[first]!r} have different decimal marks; use one of them")
    if proof:
        (mark,) = proof
        doubt.pop(mark, None)
        if grouped or not doubt:
            return mark
    elif not doubt:
        return "point"
    elif len(doubt) == 1:
        (mark,) = doubt
        elsewhere = _marks_shown(table)
        if elsewhere == {mark} or (
            mark == "point" and "comma" not in elsewhere and table.separator != ";"
        ):
            return mark
    raise fault(min(doubt.values()), f"could hold decimals or thousands; {_ASK_DECIMAL}")


def among_marks(numbers: np.ndarray, marks: Sequence[object]) -> np.ndarray:
    """Flag the numbers that equal a mark, in double or in single precision."""
    texts = [_tidy(str(mark)) for mark in marks]
    return among(numbers, [_to_float(text, _marks(text)[0]) for text in texts if _marks(text)])


def _check_codes(numbers: np.ndarray, options: Options, kind: Kind, fault: Fault) -> None:
    """Stop at a number such as -999 that stands apart from the rest, and warn of a doubtful one."""
    real = among_marks(numbers, options.not_missing)

    def doubt(code: float) -> InputError:
        shown = repr(code).removesuffix(".0")
        remedy = f"give --missing={shown}" if kind == "value" else "fill in the true number"
        return fault(
            first_of(numbers == code),
            f"{shown} looks like a code for a missing value. If it is, {remedy}; if it is "
            f"real, give --not-missing={shown}",
        )

    if codes := likely_codes(numbers, real):
        raise doubt(codes[0])
    if kind == "value":
        if codes := repeated_wild(numbers, real):
            raise doubt(codes[0])
        if (code := lone_negative(numbers, real)) is not None:
            log.warning("%s", doubt(code))
