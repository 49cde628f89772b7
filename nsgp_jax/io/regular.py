"""Split the regular rows of a long text with NumPy, into the cells that the csv module would give.

Cells stay text, as arrays of UTF-8 bytes, so that every later check and message is the same.
"""

import numpy as np
from jaxtyping import Float, Int, UInt8
from numpy.lib.stride_tricks import sliding_window_view

_WIDEST = 1000
_MOST_PADDING = 8  # the arrays' size, in sizes of the text
_EXACT_DIGITS = 15
_TENS = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])
_BLOCK = 2**14  # cells that are parsed at once, few enough to stay in the cache
_FEED, _SPACE, _QUOTE = b'\n "'


def split_regular(text: str, separator: str, headings: list[str]) -> list[np.ndarray] | None:
    """Return the columns of rows that each have a cell for every heading, or else None.

    Blank rows, a repeated header, and quotation marks that do more than wrap a cell are irregular.
    """
    if separator not in ",;\t|" or "`" in text:
        return None
    try:
        raw = b"".join([text.rstrip("\n").encode(), b"\n", bytes(_WIDEST)])
    except UnicodeEncodeError:
        return None
    characters, width = np.frombuffer(raw, np.uint8), len(headings)
    feeds = characters == _FEED
    ends = np.flatnonzero(feeds | (characters == ord(separator)))
    rows = int(np.count_nonzero(feeds))
    if len(ends) != rows * width or not feeds[ends[width - 1 :: width]].all():
        return None
    del feeds
    lengths = np.diff(ends, prepend=-1) - 1
    if lengths.max() > _WIDEST:
        return None
    starts = ends - lengths
    spaced = np.flatnonzero(characters[starts] == _SPACE) if _SPACE in raw else ends[:0]
    while spaced.size:
        starts[spaced] += 1
        lengths[spaced] -= 1
        spaced = spaced[characters[starts[spaced]] == _SPACE]
    if _QUOTE in raw:
        quoted = (lengths > 1) & (characters[starts] == _QUOTE) & (characters[ends - 1] == _QUOTE)
        if 2 * np.count_nonzero(quoted) != raw.count(_QUOTE):
            return None
        starts += quoted
        lengths -= 2 * quoted
    del ends
    starts, lengths = starts.reshape(rows, width).T, lengths.reshape(rows, width).T
    if rows * sum(int(length.max()) for length in lengths) > _MOST_PADDING * len(raw):
        return None
    columns = [_cells(characters, *bounds) for bounds in zip(starts, lengths, strict=True)]
    return None if _has_odd_row(columns, headings) else columns


def short_decimals(cells: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return the cells such as -12.5, of up to 15 digits, as numbers, and NaN for any other.

    The digits and the power of ten are both exact, so their quotient is rounded as by `float`.
    """
    numbers = np.full(len(cells), np.nan)
    if cells.itemsize > _EXACT_DIGITS + 2:
        return numbers
    every = np.ascontiguousarray(cells).view(np.uint8).reshape(-1, cells.itemsize)
    for start in range(0, len(cells), _BLOCK):
        characters = every[start : start + _BLOCK].T.copy()
        negative = characters[0] == ord("-")
        characters[0, negative] = 0
        whole, odd = np.zeros(len(negative)), np.zeros(len(negative), dtype=bool)
        digits, points, decimals = np.zeros((3, len(negative)), dtype=np.uint8)
        for character in characters:
            value = character - np.uint8(ord("0"))
            digit, point = value < 10, character == ord(".")
            whole *= digit * np.uint8(9) + np.uint8(1)
            whole += value * digit
            digits += digit
            points += point
            decimals += digit * points
            odd |= ~(digit | point | (character == 0))
        odd |= (points > 1) | (digits == 0) | (digits > _EXACT_DIGITS)
        whole /= _TENS.take(decimals, mode="clip") * (1 - 2 * negative)
        numbers[start : start + _BLOCK] = np.where(odd, np.nan, whole)
    return numbers


def _cells(
    characters: UInt8[np.ndarray, " size"],
    starts: Int[np.ndarray, " rows"],
    lengths: Int[np.ndarray, " rows"],
) -> np.ndarray:
    longest = max(int(lengths.max()), 1)
    cells = sliding_window_view(characters, longest)[starts]
    short = lengths.astype(np.int16)
    for place in range(short.min(), longest):
        cells[:, place] *= short > place
    return cells.view(f"S{longest}")[:, 0]


def _has_odd_row(columns: list[np.ndarray], headings: list[str]) -> bool:
    """Say whether a row repeats the header, or may be blank."""
    blank = header = np.arange(len(columns[0]))
    for cells, heading in zip(columns, headings, strict=True):
        initials = cells.view(np.uint8)[:: cells.itemsize][blank]
        blank = blank[(initials <= _SPACE) | (initials > 127)]
        header = header[cells[header] == heading.encode(errors="replace")]
    return bool(blank.size or header.size)
