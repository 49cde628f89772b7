"""What counts as far from the data: where moments are clipped, and when the user is warned."""

import logging

import numpy as np

from nsgp_jax.core.transforms import LOGARITHMS, TRANSFORMS, Limit
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.prediction.mixture import Bounds, Mixture

REACH = 10

logger = logging.getLogger(__name__)


def _widened(low: Limit, high: Limit, times: float) -> np.ndarray:
    return np.stack([low - times * (high - low), high + times * (high - low)])


class Tails:
    """Judges a fit's predictions against the range of its data. Each warning is given once."""

    def __init__(self, fit: Fit, *, warn: bool = True) -> None:
        self.fit, self.warn, self.told = fit, warn, set[str]()
        self.low, self.high = np.nanmin(fit.data.values), np.nanmax(fit.data.values)

    def bounds(self, mixture: Mixture) -> Bounds:
        """Take the interval that holds the data and the predictive quartiles, and widen it on each
        side by `REACH` times its length."""
        low = np.minimum(mixture.quantile(0.25), self.low)
        return _widened(low, np.maximum(mixture.quantile(0.75), self.high), REACH)

    def check(self, what: str, values: np.ndarray, sd: np.ndarray | float = 0.0) -> None:
        """Warn of values that lie `REACH` ranges outside the data on the model's scale, or the
        square of that in the data's units; or that are two `sd` short of doing so."""
        transform = TRANSFORMS[self.fit.model.transform]
        with np.errstate(all="ignore"):
            ends = transform.forward(self.low), transform.forward(self.high)
            least, most = transform.inverse(_widened(*ends, REACH))
            most = min(most, _widened(self.low, self.high, REACH**2)[1])
            far = ~((values >= least) & (values + 2 * sd <= most))
        if far.any() and self.low < self.high:
            worst = np.argmax(np.where(far, np.abs(values - self.low) + 2 * sd, -1))
            spread = (
                f" with a standard deviation of {np.ravel(sd)[worst]:.3g}" if np.ndim(sd) else ""
            )
            self._tell(
                "far",
                f"{far.sum()} of {far.size} {what} are far outside the data, which lie in "
                f"[{self.low:g}, {self.high:g}]: one is {values.flat[worst]:.3g}{spread}",
            )

    def check_clipped(self, marked: np.ndarray) -> None:
        """Warn of moments that owe much to their bounds."""
        if marked.any():
            self._tell(
                "clipped",
                f"{marked.sum()} of {marked.size} predictions have a tail far outside the data, so "
                "their mean, variance and CRPS are those of a clipped distribution; prefer the "
                "median and quantiles",
            )

    def _tell(self, kind: str, message: str) -> None:
        if self.warn and kind not in self.told:
            self.told.add(kind)
            logger.warning("%s. %s", message, self._causes())

    def _causes(self) -> str:
        """Name the parts of the model that can carry a prediction away from the data."""
        models, transform = (
            [member.model for _, member in self.fit.members],
            self.fit.model.transform,
        )
        causes = {
            "the variance field is very uncertain there (try a constant variance)": any(
                model.field for model in models
            ),
            "the nugget of a new site is very uncertain (try no site effects)": any(
                model.nugget.site_effects for model in models
            ),
            "the mean is extrapolated (check the points and their covariates)": any(
                model.mean.kind in ("linear", "quadratic") or model.mean.covariates
                for model in models
            ),
            "the mean is held at zero (try a constant one)": self.fit.model.mean.kind == "zero",
            "the fixed parameters do not suit the data": bool(self.fit.model.fixed),
            "a smooth correlation overshoots without a nugget (add one)": any(
                "nugget" not in member.draws for _, member in self.fit.members
            ),
            f"undoing the {transform} transform magnifies the spread (try sqrt)": (
                transform in LOGARITHMS
            ),
        }
        found = [cause for cause, applies in causes.items() if applies]
        return "Likely cause: " + (
            "; ".join(found) or "the fitted variance is far above the data's"
        )
