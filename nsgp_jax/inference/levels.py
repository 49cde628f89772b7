"""The stationary model that carries site levels to new sites.

However many the times, there is one level a site. A few levels say little of their own range and
nugget, so those are averaged over their posterior, on a grid. The mean and the scale are integrated
out under the usual flat priors, which makes each node's prediction a Student t.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import betaln, softmax

from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

MOST_AVERAGED = 500
"""With more sites the posterior is narrow, and the levels are fitted by maximum likelihood."""
_DRAWS = 40
_SCORES = np.linspace(-2.5, 2.5, 16)  # of the log length, under its default prior
_RATIOS = np.tan(np.pi / 2 * (np.arange(12) + 0.5) / 12) ** 2  # the nugget's share is Beta(.5, .5)
_TAILS = np.linspace(0.005, 1 / 3, 20)


class Nodes(NamedTuple):
    """Generalised least squares at each range and ratio of nugget to variance.

    With P the precision of the residuals, `solved` is P y and `precision` the diagonal of P.
    `log_weight` is the log prior less half the log determinants of the restricted likelihood.
    """

    phi: Float[np.ndarray, " K"]
    ratio: Float[np.ndarray, " K"]
    beta: Float[np.ndarray, "K p"]
    spread: Float[np.ndarray, "K p p"]
    squares: Float[np.ndarray, " K"]
    log_weight: Float[np.ndarray, " K"]
    solved: Float[np.ndarray, "K n"]
    precision: Float[np.ndarray, "K n"]


def _nodes(
    model: Model, frame: Frame, levels: np.ndarray, phis: np.ndarray, ratios: np.ndarray
) -> Nodes:
    apart, rows = cdist(frame.coords, frame.coords), []
    design = model.mean.design(frame, frame.points)[:, 0].T
    for phi in phis:
        values, vectors = np.linalg.eigh(np.exp(-phi * apart))
        x, y = vectors.T @ design, levels @ vectors
        log_prior = -((np.log(phi * frame.radius) / 1.5) ** 2) / 2
        for ratio in ratios:
            inverse = 1 / (np.maximum(values, 0) + ratio)
            weighted = inverse[:, None] * x
            spread = np.linalg.inv(x.T @ weighted)
            beta = spread @ (y @ weighted)
            residuals, pull = y - x @ beta, vectors @ weighted
            log_weight = log_prior + (np.log(inverse).sum() + np.linalg.slogdet(spread)[1]) / 2
            precision = vectors**2 @ inverse - np.sum(pull @ spread * pull, axis=1)
            squares, solved = inverse @ residuals**2, vectors @ (inverse * residuals)
            rows.append((phi, ratio, beta, spread, squares, log_weight, solved, precision))
    return Nodes(*map(np.array, zip(*rows, strict=True)))


def _grid(model: Model, frame: Frame, levels: np.ndarray) -> Nodes:
    return _nodes(model, frame, levels, np.exp(1.5 * _SCORES) / frame.radius, _RATIOS)


def averaged_fit(model: Model, data: Data, problem: Problem) -> Fit:
    """Return draws from the grid's posterior. Each has the scale of highest likelihood."""
    frame = jax.device_get(problem.frame)
    nodes, n = _grid(model, frame, data.values[0]), len(data.sites)
    weights = softmax(nodes.log_weight - (n - nodes.beta.shape[1]) / 2 * np.log(nodes.squares))
    index = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    sigma2 = nodes.squares[index] / n
    draws = {
        "sigma2": sigma2,
        "phi_z": nodes.phi[index],
        "nugget": sigma2 * nodes.ratio[index],
        "beta": nodes.beta[index],
        "beta_covariance": sigma2[:, None, None] * nodes.spread[index],
    }
    return Fit(model, data, "bayes", "ok", draws, np.full(_DRAWS, 1 / _DRAWS), frame, {})


def tail_freedom(fit: Fit) -> float:
    """Return the degrees of freedom of a new level's error, as Student's t.

    They are those of its estimated scale, or fewer if some sites' levels are far from what the
    others imply. Their inverse is averaged over its posterior, under a prior that favours zero.
    """
    assert fit.levels is not None
    assert fit.level_fit is not None
    mean, variance = left_out_levels(fit)
    squares, df = (fit.level_fit.data.values[0] - mean) ** 2 / variance, 1 / _TAILS[:, None]
    heights = -betaln(df / 2, 0.5) - (np.log(df - 2) + (df + 1) * np.log1p(squares / (df - 2))) / 2
    tail = softmax(heights.sum(axis=1) - (_TAILS / 0.15) ** 2 / 2) @ _TAILS
    return float(max(3, min(1 / tail, len(squares) - len(fit.level_fit.params["beta"]))))


def left_out_levels(fit: Fit) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Return the mean and variance of each site's level as a fit to the other levels gives them.

    Leaving out site i takes (P y)_i^2 / P_ii from the sum of squares, and adds log P_ii to the log
    determinants, so every such fit comes from the one grid.
    """
    assert fit.levels is not None
    levels, n = fit.levels, len(fit.levels)
    if fit.level_fit is None:
        others = np.array([np.delete(levels, site) for site in range(n)])
        return others.mean(axis=1), others.var(axis=1) * n / max(n - 4, 1)
    levels = fit.level_fit.data.values[0]
    frame, params = fit.level_fit.frame, fit.level_fit.params
    frame = frame._replace(coords=np.asarray(fit.level_fit.model.warp.at_sites(params, frame)))
    if fit.level_fit.method == "ml":
        ratio = params["nugget"] / params["sigma2"]
        nodes = _nodes(
            fit.level_fit.model, frame, levels, np.array([params["phi_z"]]), np.array([ratio])
        )
    else:
        nodes = _grid(fit.level_fit.model, frame, levels)
    freedom, precision = n - 1 - nodes.beta.shape[1], np.maximum(nodes.precision, 1e-12)
    errors = nodes.solved / precision
    whole = nodes.squares[:, None]
    squares = np.maximum(whole - errors * nodes.solved, 1e-14 * whole)
    heights = nodes.log_weight[:, None] - (np.log(precision) + freedom * np.log(squares)) / 2
    weights = softmax(heights, axis=0)
    error = np.sum(weights * errors, axis=0)
    variances = squares / (n - 1) / precision + (errors - error) ** 2
    return levels - error, np.sum(weights * variances, axis=0) * (n - 1) / (freedom - 2)
