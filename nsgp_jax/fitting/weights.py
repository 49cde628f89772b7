"""The weights of a stack: those of least held-out log score (Yao et al. 2018) plus log RMSE.

The two terms are on one scale: for a calibrated Gaussian they differ by a constant.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

Weights = Float[np.ndarray, " k"]

_SMALL_WEIGHT = 0.04
_NEGLIGIBLE_LOSS = 0.01
_RMSE_SLACK = np.log(1.1)  # what a better density may cost, beside the best candidate's RMSE
_WALL = 200.0
_HOPELESS = 1e3  # an error is cut off at this multiple of the best RMSE, so that none overflows
_TINY = 1e-300


def tempered(errors: Float[np.ndarray, "k N"]) -> Float[np.ndarray, "k N"]:
    """Scale down the errors at observations that every candidate misses by far.

    One outlier would otherwise be most of each candidate's sum of squares, and hide how they differ
    elsewhere. The least miss at an observation is winsorised, as in Huber's proposal 2, at 4 root
    mean squares or a tenth of the sum of squares, whichever is more.
    """
    miss = np.abs(errors).min(axis=0)
    multiple = max(4.0, np.sqrt(len(miss) / 10))
    least_cap = max(np.quantile(miss, 0.95), _TINY)
    cap = max(miss.max(), least_cap)
    for _ in range(200):
        spread = cap * np.sqrt(np.mean(np.minimum(miss / cap, 1) ** 2))
        if not least_cap <= multiple * spread < 0.99 * cap:
            cap = np.clip(multiple * spread, least_cap, cap)
            break
        cap = multiple * spread
    return errors * (cap / np.maximum(miss, cap))


def worth_of(errors: Float[np.ndarray, "k N"]) -> float:
    """Return what an observation is worth beside one with Gaussian errors, at most 1.

    The log of a mean square has the variance (kurtosis - 1) / N. So where a few peaks make up most
    of the error, the held-out sites say less about which candidate is best.
    """
    errors = tempered(errors)
    best = errors[np.argmin(np.hypot.reduce(errors, axis=1))]
    squares = (best / max(np.abs(best).max(), _TINY)) ** 2
    kurtosis = np.mean(squares**2) / max(np.mean(squares) ** 2, _TINY)
    return float(2 / max(kurtosis - 1, 2))


class Objective:
    """The held-out loss of a blend. Patches and single sites count alike.

    Attributes:
        count: The number of independent observations that the held-out ones are worth.
    """

    def __init__(
        self,
        log_densities: Float[np.ndarray, "k N"],
        worth: float = 1.0,
        errors: Float[np.ndarray, "k N"] | None = None,
        in_patch: Bool[np.ndarray, " N"] | None = None,
    ) -> None:
        size = log_densities.shape[1]
        in_patch = np.zeros(size, bool) if in_patch is None else in_patch
        groups = [group for group in (in_patch, ~in_patch) if group.any()]
        self.count = worth * size
        self.likelihoods = np.exp(log_densities - log_densities.max(axis=0))
        self.shares = np.mean([group / group.sum() for group in groups], axis=0)
        self.vertices = np.eye(len(log_densities))
        self.products = [] if errors is None else _error_products(errors, groups)
        self.least_log_rmse = min(self._log_rmse(vertex)[0] for vertex in self.vertices)

    def __call__(self, weights: Weights) -> float:
        """Return the loss."""
        return self.loss_and_slope(weights)[0]

    def loss_and_slope(self, weights: Weights) -> tuple[float, Weights]:
        """Return the loss and its gradient. A steep wall keeps the RMSE near the best candidate's:
        at tied values, such as zeros, a density can grow without bound and pay for any RMSE."""
        mixed = weights @ self.likelihoods + _TINY
        log_score = -np.log(mixed) @ self.shares
        score_slope = -(self.likelihoods / mixed) @ self.shares
        log_rmse, rmse_slope = self._log_rmse(weights)
        over = max(log_rmse - self.least_log_rmse - _RMSE_SLACK, 0)
        loss = log_score + log_rmse + _WALL * over**2
        return loss, score_slope + (1 + 2 * _WALL * over) * rmse_slope

    def best_alone(self) -> Weights:
        """Return all the weight on the best candidate."""
        return min(self.vertices, key=self)

    def _log_rmse(self, weights: Weights) -> tuple[float, Weights]:
        value = 0.0
        slope = np.zeros(len(weights))
        for product in self.products:
            squares = max(weights @ product @ weights, 1e-30)
            value += np.log(squares) / (2 * len(self.products))
            slope += product @ weights / (squares * len(self.products))
        return value, slope


def _error_products(
    errors: Float[np.ndarray, "k N"], groups: list[Bool[np.ndarray, " N"]]
) -> list[Float[np.ndarray, "k k"]]:
    """Return for each group the P for which w'Pw is the blend's sum of squares, up to a unit."""
    errors = tempered(errors)
    unit = max(np.hypot.reduce(errors, axis=1).min(), _TINY)
    errors = np.clip(errors, -_HOPELESS * unit, _HOPELESS * unit) / unit
    return [errors * group @ errors.T for group in groups]


def optimal_weights(objective: Objective) -> Weights:
    """Minimise the loss, with one imaginary observation for each candidate, which keeps the weights
    off the edges in small samples.

    The log RMSE is not convex, so one search starts from even weights and one from the best
    candidate.
    """

    def penalised(logits: Weights) -> tuple[float, Weights]:
        weights = softmax(logits)
        loss, slope = objective.loss_and_slope(weights)
        prior = -log_softmax(logits).sum() / objective.count
        prior_slope = (len(logits) * weights - 1) / objective.count
        return loss + prior, weights * (slope - weights @ slope) + prior_slope

    best = objective.best_alone()
    starts = np.zeros(len(best)), np.log(objective.count + 1) * best
    ends = [minimize(penalised, start, jac=True, method="BFGS", tol=1e-9) for start in starts]
    return softmax(min(ends, key=lambda end: end.fun).x)


def stacking_weights(objective: Objective) -> Weights:
    """Return the optimal weights, less the small ones that the loss can do without; or the best
    candidate alone, if the blend is worse than the imaginary observations explain."""
    weights = optimal_weights(objective)
    for candidate in np.argsort(weights)[:-1]:
        if weights[candidate] >= _SMALL_WEIGHT:
            break
        without = weights.copy()
        without[candidate] = 0
        if (
            objective(without / without.sum())
            <= objective(weights / weights.sum()) + _NEGLIGIBLE_LOSS
        ):
            weights = without
    weights /= weights.sum()
    best = objective.best_alone()
    slack = len(weights) * (1 / objective.count + _NEGLIGIBLE_LOSS)
    return weights if objective(weights) <= objective(best) + slack else best
