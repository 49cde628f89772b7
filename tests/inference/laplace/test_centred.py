"""The search where the variance field lies along a thin ridge: smooth, dense and without noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.inference.common import optimise
from nsgp_jax.inference.ml import ml
from nsgp_jax.kernels.laplace import find_mode
from nsgp_jax.kernels.shp import ScaledGaussian
from nsgp_jax.kernels.volume import WithVolume
from nsgp_jax.model.problem import prepare

AT = np.linspace(0, 2, 60)
MODEL = ns.shp(correlation="gaussian", nugget="none")
TRUTH = {"sigma2": 0.2, "tau2": 4.0, "phi_alpha": 40.0, "phi_z": 80.0, "beta": 0.0}


def ridge(seed):
    rng, squares = np.random.default_rng(seed), (AT[:, None] - AT) ** 2
    alpha, z = (
        np.linalg.cholesky(np.exp(-phi * squares) + 1e-8 * np.eye(60)) @ rng.standard_normal(60)
        for phi in (40, 80)
    )
    return ns.Data(AT, np.sqrt(0.2) * np.exp(alpha) * z)


def test_the_volume_term_has_the_derivatives_of_its_value(x64):
    rng = np.random.default_rng(0)
    root, loading, eta = rng.normal(size=(6, 6)), rng.normal(size=(6, 4)), rng.normal(size=6)
    density = WithVolume(ScaledGaussian(root @ root.T, jnp.ones(6), jnp.zeros(())), loading)
    np.testing.assert_allclose(density.gradient(eta), jax.grad(density.log_density)(eta))
    np.testing.assert_allclose(density.curvature(eta), -jax.hessian(density.log_density)(eta))


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("at_a_time", [1, 3])
def test_a_paused_climb_goes_on_as_if_it_had_not_been(x64, centred, at_a_time):
    y, squares = ridge(0).values[0], (AT[:, None] - AT) ** 2
    precision = np.linalg.inv(0.2 * (np.exp(-80 * squares) + 1e-8 * np.eye(60)))
    loading = 2 * np.linalg.cholesky(np.exp(-40 * squares) + 1e-8 * np.eye(60))
    density = ScaledGaussian(precision * np.outer(y, y), jnp.ones(60), jnp.zeros(()))
    density = WithVolume(density, loading) if centred else density

    @jax.jit
    def climb(start, steps, missed):
        return find_mode(density, loading, start, max_steps=steps, step_missed=missed)

    whole, paused = climb(np.zeros(60), 400, False), climb(np.zeros(60), at_a_time, False)
    steps = paused.steps
    while not paused.converged and steps < 400:
        paused = climb(paused.position, at_a_time, paused.step_missed)
        steps += paused.steps
    assert steps == whole.steps > 6
    np.testing.assert_allclose(paused.position, whole.position, atol=1e-12)


@pytest.mark.parametrize("centred", [False, True])
def test_pauses_do_not_change_a_search(x64, centred):
    """Laplace's form stalls at a pole, and the centred one goes on from where that stopped."""
    problem = prepare(MODEL, ridge(0))

    def search(centred):
        def run(start, newton):
            loss = ml.objective(MODEL, problem, centred=centred, newton=newton)
            return optimise.minimise(loss, start, max_evaluations=25)

        return jax.jit(run)

    start = jax.jit(lambda: ml.begin(MODEL, problem))()
    if centred:
        stopped = search(False)(start, 400)
        start = ml._again(stopped, stopped.x)
    run = search(centred)
    whole, paused = run(start, 400), run(start, 3)
    assert (paused.status, paused.evaluations) == (whole.status, whole.evaluations)
    assert whole.evaluations > 3
    np.testing.assert_allclose(paused.x, whole.x, atol=1e-9)


def test_a_search_that_meets_a_pole_ends_ok_with_a_likelihood_that_annealing_confirms():
    fit = ns.fit(MODEL, ridge(0))
    found = fit.diagnostics
    assert (fit.status, found["likelihood"]) == ("ok", "centred_laplace")
    assert "cannot be trusted" in " ".join(fit.notes)
    assert fit.standard_errors.keys() == TRUTH.keys()
    annealed = ns.annealed_likelihood(fit, particles=16, stages=150)
    assert found["log_likelihood"] == pytest.approx(annealed.value, abs=1)
    assert annealed.value > annealed.laplace + 3


@pytest.mark.parametrize("seed", [4, 19, 24, 38])
def test_the_estimate_is_at_least_as_likely_as_the_truth(seed):
    """Laplace's own search finds no mode on the first two, and a poor one on the others."""
    fits = [
        ns.fit(model, ridge(seed), standard_errors=False)
        for model in (MODEL, MODEL.holding(**TRUTH))
    ]
    assert fits[0].status == "ok"
    assert fits[0].diagnostics["log_likelihood"] > fits[1].diagnostics["log_likelihood"]
