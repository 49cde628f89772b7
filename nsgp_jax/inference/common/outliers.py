"""The values that Student-t noise has discounted."""

import numpy as np

from nsgp_jax.errors import listing
from nsgp_jax.inference.common.result import Fit

_WILD = 6.0  # in scales of the noise


def discounted(fit: Fit, most: int) -> str:
    """Name, wildest first, the sites whose noise is far beyond its scale; or return no text.

    Given noise of r scales, a site's precision has the mean (df + 1) / (df + r^2).
    """
    df = fit.model.nugget.df
    assert df is not None
    precision = np.mean(1 / fit.draws["noise_factor"], axis=0)
    wild = np.flatnonzero(precision < (df + 1) / (df + _WILD**2))
    if not len(wild):
        return ""
    names, values = fit.data.sites.lazy_names, fit.data.values[0]
    words = (f"{names[int(i)]} ({values[i]:g})" for i in wild[np.argsort(precision[wild])])
    return (
        f"The noise is over {_WILD:g} times its usual size at site {listing(words, most)}, so the "
        "fit discounts what was seen there."
    )
