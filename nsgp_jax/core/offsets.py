"""Times that carry an offset from UTC, which may differ from one time to the next."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp_jax.errors import InputError

_ISO_WITH_OFFSET = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)"
)


def in_utc(times: ArrayLike) -> np.ndarray:
    """Return times with offsets as dates in UTC, and any others as they are.

    They may be ISO 8601 text, pandas timestamps or Python datetimes.
    """
    given = np.asarray(times)
    if given.dtype.kind not in "OU":
        return given
    moments = given.ravel().astype(object)
    has_offset = np.array([_has_offset(moment) for moment in moments], dtype=bool)
    if not has_offset.any():
        return given
    local = ~has_offset & ~pd.isna(moments)
    if local.any():
        raise InputError(
            f"time {moments[has_offset][0]} has a time zone and {moments[local][0]} has none; "
            "give all or none"
        )
    spelled = [re.sub(" ?UTC$", "Z", m) if isinstance(m, str) else m for m in moments]
    dates = pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce")
    impossible = dates.isna() & has_offset
    if impossible.any():
        raise InputError(f"time {moments[impossible][0]} is not a date; correct it")
    return dates.tz_localize(None).to_numpy().reshape(given.shape)


def _has_offset(moment: object) -> bool:
    if isinstance(moment, str):
        return _ISO_WITH_OFFSET.fullmatch(moment) is not None
    return getattr(moment, "tzinfo", None) is not None
