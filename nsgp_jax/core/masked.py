"""Masked entries are missing. NumPy drops a mask on most conversions, and shows what it hid."""

from typing import Any

import numpy as np

_SEQUENCES = (list, tuple)


def has_mask(given: Any) -> bool:
    """Say whether this is a masked array, or a list that holds one at any depth."""
    if isinstance(given, _SEQUENCES):
        kinds = set(map(type, given))  # so that a long list of numbers is passed over quickly
        nested = any(issubclass(kind, (*_SEQUENCES, np.ma.MaskedArray)) for kind in kinds)
        return nested and any(map(has_mask, given))
    return isinstance(given, np.ma.MaskedArray)


def unmasked(given: Any) -> Any:
    """Put NaN, NaT or None, as suits the type, for each masked entry. Anything with no mask comes
    back as it is."""
    if not has_mask(given):
        return given
    if isinstance(given, _SEQUENCES):
        return [unmasked(item) for item in given]
    if not np.ma.is_masked(given):
        return np.ma.getdata(given)
    if given.dtype.kind in "Mm":
        return given.filled(np.array("NaT", given.dtype))
    if given.dtype.kind in "biuf":
        return np.ma.filled(given.astype(float), np.nan)[()]
    return np.array(given.tolist(), dtype=object)  # which has None for a mask
