"""The marginal likelihood of a model, by bridge sampling (Meng and Wong 1996)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import expit, logsumexp


def bridge_sampling(
    x: Float[np.ndarray, "c k d"],
    log_density: Float[np.ndarray, "c k"],
    evaluate: Callable[[np.ndarray], np.ndarray],
    guess: Float[np.ndarray, "d d"],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the log evidence and its Monte Carlo standard error.

    The first half of each chain shapes a Gaussian proposal, shrunk toward the covariance `guess`,
    and the second half is bridged to it. `evaluate` gives the log density of as many new points
    as there are draws.
    """
    chains, draws, d = x.shape
    early, late = x[:, : draws // 2].reshape(-1, d), x[:, draws // 2 :].reshape(-1, d)
    centre, share = early.mean(axis=0), len(early) / (len(early) + 20 * d)
    root = np.linalg.cholesky(share * np.cov(early.T).reshape(d, d) + (1 - share) * guess)
    constant = -np.log(np.diag(root)).sum() - d * np.log(2 * np.pi) / 2

    noise = rng.standard_normal((chains * draws, d))
    proposed = evaluate(centre + noise @ root.T) - constant + (noise**2).sum(axis=1) / 2
    white = solve_triangular(root, (late - centre).T, lower=True)
    posterior = log_density[:, draws // 2 :].ravel() - constant + (white**2).sum(axis=0) / 2

    odds, estimate = np.log(len(posterior) / len(proposed)), float(np.median(posterior))
    for _ in range(500):
        up = -np.logaddexp(0, estimate - odds - proposed)
        down = -np.logaddexp(0, posterior + odds - estimate)
        change = logsumexp(up) - logsumexp(down)
        estimate += change
        if abs(change) < 1e-9:
            break

    # Batch means allow for the chains' autocorrelation (Fruhwirth-Schnatter 2004).
    terms = expit(estimate - odds - posterior)
    batches = np.array([part.mean() for part in np.array_split(terms, 5 * chains)])
    from_chains = (
        max(batches.var(ddof=1) / len(batches), terms.var() / len(terms)) / terms.mean() ** 2
    )
    weights = np.exp(up - up.max())
    return estimate, float(
        np.sqrt(from_chains + weights.var() / weights.mean() ** 2 / len(weights))
    )
