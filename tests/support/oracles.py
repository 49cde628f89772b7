"""Textbook formulas in plain NumPy and SciPy, which share nothing with the package."""

import itertools

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist


def exponential(a, b, phi):
    return np.exp(-phi * cdist(np.reshape(a, (len(a), -1)), np.reshape(b, (len(b), -1))))


def in_time(times, rho):
    return rho ** np.abs(np.subtract.outer(times, times))


def log_likelihood(residuals, covariance, times=None, rho=0.0, site_means=False):
    """The density of the observed cells, with any site levels integrated out under a flat prior."""
    count, n = residuals.shape
    seen = ~np.isnan(residuals).ravel()
    joint = np.kron(in_time(np.arange(count) if times is None else times, rho), covariance)
    joint, y = joint[np.ix_(seen, seen)], residuals.ravel()[seen]
    value = stats.multivariate_normal(cov=joint).logpdf(y)
    if site_means:
        design = np.tile(np.eye(n), (count, 1))[seen]
        solved = np.linalg.solve(joint, design)
        information, pull = design.T @ solved, solved.T @ y
        value += pull @ np.linalg.solve(information, pull) / 2
        value += (n * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]) / 2
    return value


def condition(joint, values):
    """The mean and covariance of the NaN entries of a zero-mean Gaussian vector, given the rest."""
    new = np.isnan(values)
    weights = np.linalg.solve(joint[np.ix_(~new, ~new)], joint[np.ix_(~new, new)])
    return values[~new] @ weights, joint[np.ix_(new, new)] - joint[np.ix_(new, ~new)] @ weights


def normal_grid(covariance, nodes):
    """Gauss-Hermite points and log weights for a zero-mean Gaussian."""
    points, weights = special.roots_hermitenorm(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=len(covariance))))
    return points[index] @ linalg.cholesky(covariance), np.log(weights / weights.sum())[index].sum(
        1
    )


def hessian(function, x, step):
    steps = np.diag(step * np.ones(len(x)))

    def mixed(a, b):
        corners = [function(x + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * a.sum() * b.sum())

    return np.array([[mixed(a, b) for a in steps] for b in steps])


def laplace(joint, size):
    """Laplace's approximation to the log integral of exp(joint) / (2 pi)^(size / 2)."""
    mode = optimize.minimize(lambda v: -joint(v), np.zeros(size)).x
    return joint(mode) - np.linalg.slogdet(-hessian(joint, mode, 1e-3))[1] / 2
