"""Numbers that stand for a missing value, such as -999."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from nsgp_jax.core.wild import wild


def _signed(*sizes: float) -> list[float]:
    return [sign * size for size in sizes for sign in (-1, 1)]


def _runs(digit: str, lengths: range) -> list[float]:
    """Return a digit repeated, with the point anywhere after the first and either sign."""
    return _signed(*(float(f"{digit * n}e-{point}") for n in lengths for point in range(n)))


_INTEGER_LIMITS = [32766, 32767, 32768, 65534, 65535, 2**31 - 2, 2**31 - 1, 2**31, 2**32 - 1]
# These are seldom measured, so it is enough that they stand a little apart.
_PLAIN = [
    *_runs("9", range(4, 12)),
    *_signed(999, *_INTEGER_LIMITS, 327.67, 3276.7, 327.68, 3276.8, 655.35, 6553.5, 9.99e8),
    *(-99, -99.9, -8888, -7777),
]
# These may well be measured, so they must stand far apart.
_POSSIBLE = [
    *(code for digit in "1256789" for code in _runs(digit, range(3, 9))),
    *_signed(99, 9.9, 88, 77, 127, 128, 254, 255, 997, 998, 9990, 9996, 9997, 9998, 99990, 99998),
    *(-1, -9),
]
_FILL = 1e20  # NetCDF's and GDAL's fill values are at least this large.


def among(numbers: Float[np.ndarray, " n"], marks: list[float]) -> Bool[np.ndarray, " n"]:
    """Flag the numbers that equal a mark, in double or in single precision."""
    with np.errstate(over="ignore"):
        both = np.concatenate([marks, np.array(marks, dtype=np.float32)])
    if len(both) < 10:
        return np.isin(numbers, both)
    return pd.Index(numbers, copy=False).isin(both)


def likely_codes(numbers: Float[np.ndarray, " n"], real: Bool[np.ndarray, " n"]) -> list[float]:
    """Return the usual codes that stand apart from the other numbers, or outnumber any of them.

    Args:
        real: The numbers that are known to be no codes.
    """
    usual = among(numbers, _PLAIN + _POSSIBLE) & ~real
    plain = (abs(numbers) >= _FILL) & ~real
    plain[usual] = among(numbers[usual], _PLAIN)
    possible = usual & ~plain
    rest = ~plain & ~np.isnan(numbers)
    if not (plain | possible).any() or not rest.any():
        return []
    codes = _plain_codes(numbers[plain], numbers[rest]) if plain.any() else []
    far = set(numbers[wild(np.where(rest, numbers, np.nan)) & possible].tolist())
    others = numbers[rest & ~possible]
    # A long tail can end far out, but not on the other side of zero.
    opposed = (numbers[possible] < 0).any() and (others >= 0).all()
    others = np.unique(others if opposed else others[:0])
    found = np.unique(numbers[possible]).tolist()
    return codes + [code for code in found if code in far or (code < 0 and _beyond(code, others))]


def _plain_codes(plain: Float[np.ndarray, " k"], rest: Float[np.ndarray, " n"]) -> list[float]:
    others, counts = np.unique(rest, return_counts=True)
    codes, most, largest = [], counts.max(), abs(others).max()
    for code, count in zip(*np.unique(plain, return_counts=True), strict=True):
        apart = others[0] > 0.75 * code if code < 0 else others[-1] < 0.5 * code
        common = abs(code) >= 999 and count > 2 * most
        huge = abs(code) >= _FILL and largest > _FILL / 1e3
        if (apart or common or _beyond(code, others)) and not huge:
            codes.append(float(code))
    return codes


def repeated_wild(numbers: Float[np.ndarray, " n"], real: Bool[np.ndarray, " n"]) -> list[float]:
    """Return the wild numbers, other than zero, that occur three times or more."""
    found, counts = np.unique(numbers[wild(numbers) & ~real & (numbers != 0)], return_counts=True)
    return found[counts >= 3].tolist()


def lone_negative(numbers: Float[np.ndarray, " n"], real: Bool[np.ndarray, " n"]) -> float | None:
    """Return a code such as -1 or -9, if it lies below amounts that stop short at zero."""
    negative, amounts = numbers[numbers < 0], numbers[numbers >= 0]
    if not negative.size or (negative != negative[0]).any() or real[numbers < 0].any():
        return None
    if len(pd.unique(amounts)) < 8:
        return None
    clear = amounts.min() - negative[0] > 2 * (np.quantile(amounts, 0.2) - amounts.min())
    return float(negative[0]) if clear and among(negative, _PLAIN + _POSSIBLE)[0] else None


def _beyond(code: float, others: Float[np.ndarray, " k"]) -> bool:
    """Say whether a code is further from enough distinct, sorted numbers than they range."""
    return len(others) >= 8 and max(others[0] - code, code - others[-1]) > others[-1] - others[0]
