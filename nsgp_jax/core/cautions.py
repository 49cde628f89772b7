"""What any fit should say about its data."""

import numpy as np

from nsgp_jax.core.data import Data
from nsgp_jax.core.extent import strays
from nsgp_jax.core.wild import wild_notes
from nsgp_jax.errors import listing


def cautions(data: Data) -> list[str]:
    """Return a note each on wild values, on values that are only 0 and 1, and on stray sites."""
    notes = wild_notes(data)
    values = data.values[~np.isnan(data.values)]
    if values.size and np.all((values == 0) | (values == 1)):
        notes.append(
            "the values are all 0 or 1, and are modelled as Gaussian. The mean is then indicator "
            "kriging's estimate of the chance of a 1, which can leave [0, 1]; the intervals and "
            "the log score do not suit such data"
        )
    if (far := strays(data.coords)).any():
        notes.append(
            f"site {listing(data.sites.select(far).names)} lies over ten times as far out as nine "
            "sites in ten do. It is fitted, but does not set the scale of the range; check its "
            "coordinates"
        )
    return notes
