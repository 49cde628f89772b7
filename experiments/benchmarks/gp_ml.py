"""A stationary Gaussian process by maximum likelihood, against scikit-learn and tinygp.

All fit a zero mean, an exponential correlation and a nugget, by L-BFGS from one start.
"""

import warnings

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from experiments.benchmarks.harness import Comparison, Measurement, double_precision_jax, repeat

_REPEATS = 5


def simulate(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 100 data sets, each at its own sites."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(100, n, 2))
    roots = [np.linalg.cholesky(np.exp(-3 * cdist(x, x)) + 0.2 * np.eye(n)) for x in coords]
    return coords, np.array([root @ rng.standard_normal(n) for root in roots])


def ours(n: int) -> Measurement:
    """Fit them in one call."""
    double_precision_jax()
    model, data = ns.gp(mean="zero"), simulate(n)
    return repeat(lambda _: np.asarray(ns.fit_batch(model, *data).log_likelihood), _REPEATS)


def scikit_learn(n: int) -> Measurement:
    """Fit them in turn."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    warnings.simplefilter("ignore")  # a nugget at its bound
    kernel = kernels.ConstantKernel() * kernels.Matern(0.4, nu=0.5) + kernels.WhiteKernel(0.1)
    data = list(zip(*simulate(n), strict=True))

    def fit(x: np.ndarray, y: np.ndarray) -> float:
        return GaussianProcessRegressor(kernel).fit(x, y).log_marginal_likelihood_value_

    return repeat(lambda _: [fit(*one) for one in data], _REPEATS)


def tinygp(n: int) -> Measurement:
    """Compile the gradient once, and hand it to SciPy's L-BFGS."""
    import tinygp as peer

    jax, data = double_precision_jax(), list(zip(*simulate(n), strict=True))

    @jax.jit
    @jax.value_and_grad
    def loss(logs: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
        variance, length, nugget = jax.numpy.exp(logs)
        kernel = variance * peer.kernels.Exp(length, peer.kernels.L2Distance())
        return -peer.GaussianProcess(kernel, x, diag=nugget).log_probability(y)

    def fit(*one: np.ndarray) -> float:
        start, options = np.log([1, 0.4, 0.1]), {"ftol": 2e-8}
        return -minimize(loss, start, one, "L-BFGS-B", jac=True, options=options).fun

    return repeat(lambda _: [fit(*one) for one in data], _REPEATS)


def agree(mine: list[list[float]], theirs: list[list[float]]) -> tuple[bool, str]:
    """Compare the maximised log likelihoods."""
    gaps = np.subtract(mine[0], theirs[0])
    same, lower = np.sum(np.abs(gaps) <= 0.01), np.sum(gaps < -0.01)
    return same >= 95, f"{same} within 0.01 nat; ours lower in {lower}"


COMPARISON = Comparison(
    "Stationary maximum likelihood: 100 data sets",
    (50,),
    ours,
    {"scikit-learn": scikit_learn, "tinygp": tinygp},
    agree,
)
