"""Group equal rows, by hashing: sorting them, as `np.unique(axis=0)` does, is far slower."""

import numpy as np
import pandas as pd
from jaxtyping import Int


def groups(*columns: np.ndarray) -> Int[np.ndarray, " n"]:
    """Number the distinct rows from 0, in order of first appearance. NaN equals NaN."""
    codes = None
    for column in columns:
        own, kinds = pd.factorize(column, use_na_sentinel=False)
        if codes is not None and len(kinds) < len(own):
            own, kinds = pd.factorize(codes * len(kinds) + own)
        codes = own
        if len(kinds) == len(own):
            break
    return np.asarray(codes, dtype=np.int64)


def firsts(codes: Int[np.ndarray, " n"]) -> Int[np.ndarray, " k"]:
    """Return the first row of each group, for codes in order of first appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
