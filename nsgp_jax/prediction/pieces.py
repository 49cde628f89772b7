"""Summaries of a prediction that is too large to hold, a piece of the points at a time."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.process import Prediction
from nsgp_jax.prediction.rows import places_and_times
from nsgp_jax.prediction.tails import Tails
from nsgp_jax.prediction.targets import Places
from nsgp_jax.progress import Progress

_PIECE_VALUES = 250_000
_QUANTILES = {"q025": 0.025, "q975": 0.975, "median": 0.5}


class _SharedTails(Tails):
    """Gives each warning once for all the pieces, and says which points it counted."""

    among = ""

    def _tell(self, kind: str, message: str) -> None:
        super()._tell(kind, self.among + message)


class _Piece(Prediction):
    def columns(self, tails: Tails) -> dict[str, np.ndarray]:
        """Take the moments and the quantiles from one pass of kriging."""

        def summaries(laws: list[tuple], _: np.ndarray) -> list[np.ndarray]:
            quantiles = map(self._mixture(laws).quantile, _QUANTILES.values())
            return [*self._chunk_moments(laws), *quantiles]

        mean, variance, latent, clipped, *quantiles = self._gather(summaries)
        tails.check("quantiles", np.stack(quantiles))
        tails.check("predictions", mean, variance**0.5)
        tails.check_clipped(clipped > 0)
        moments = {"mean": mean, "sd": variance**0.5, "sd_latent": latent**0.5}
        return moments | dict(zip(_QUANTILES, quantiles, strict=True))


class Pieces:
    """Yields the mean, sd, sd_latent, q025, q975 and median for one run of points after another.

    Attributes:
        times: Those predicted, or None for a single realisation or for places with their own.
    """

    def __init__(self, fit: Fit, at: Places, times: ArrayLike | None = None) -> None:
        self.fit = fit
        self.sites, self.times = places_and_times(fit, at, times)

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        count = len(self.sites)
        most = max(_PIECE_VALUES // (1 if self.times is None else len(self.times)), 1)
        size = math.ceil(count / math.ceil(count / most))
        tails, progress = _SharedTails(self.fit), Progress("predicting and writing", count)
        for start in range(0, count, size):
            first = min(start, count - size)  # The last overlaps, so that there is one compilation.
            if size < count:
                tails.among = f"among points {first + 1:,} to {first + size:,}, "
            sites = self.sites.select(slice(first, first + size))
            columns = _Piece(self.fit, sites, False, self.times).columns(tails)
            yield {name: column[..., start - first :] for name, column in columns.items()}
            progress.advance(first + size - start)
