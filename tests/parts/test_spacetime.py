"""Scattered observations, each with its own place and time."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import nsgp_jax as ns
from nsgp_jax.compiling import compiled
from nsgp_jax.model.problem import log_likelihood, prepare

import oracles
import samples

RNG = np.random.default_rng(0)
PLACES, TIMES = RNG.uniform(size=(44, 2)), RNG.uniform(100, 104, 44)
VALUES = np.append(RNG.normal(size=40), [np.nan] * 4)
DATA = ns.Data(ns.Sites(PLACES[:40], times=TIMES[:40]), VALUES[:40])
HELD = {"sigma2": 1.5, "phi_z": 2.0, "nugget": 0.1, "speed": 0.3}
OWN = {
    "metric": {},
    "drift": {"velocity": [0.2, -0.1]},
    "gneiting": {"interaction": 0.6, "power_t": 1.4},
}


def correlation(form, places=PLACES, times=TIMES, velocity=(0.2, -0.1)):
    lag = 0.3 * np.abs(times[:, None] - times)
    places = places - np.outer(times, velocity) * (form == "drift")
    if form != "gneiting":
        return np.exp(-2 * np.hypot(cdist(places, places), lag))
    psi = 1 + (2 * lag) ** 1.4
    return np.exp(-2 * cdist(places, places) / psi**0.3) / psi


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("form", OWN)
def test_each_form_has_its_textbook_likelihood_and_predictions(form, solver, tmp_path):
    model = ns.gp(mean="zero", covariance=form, fixed=HELD | OWN[form], solver=solver, jitter=0)
    fit, joint = ns.fit(model, DATA), 1.5 * correlation(form) + 0.1 * np.eye(44)
    expected = stats.multivariate_normal(cov=joint[:40, :40]).logpdf(VALUES[:40])
    assert fit.diagnostics["log_likelihood"] == pytest.approx(expected, rel=1e-9)
    found = ns.predict(fit, ns.Sites(PLACES[40:], times=TIMES[40:]))
    mean, covariance = oracles.condition(joint, VALUES)
    np.testing.assert_allclose([found.mean, found.variance], [mean, np.diag(covariance)], rtol=1e-8)
    crossed = ns.predict(fit, PLACES[40:], times=TIMES[40:])
    np.testing.assert_allclose(np.diag(crossed.mean), mean, rtol=1e-8)
    np.testing.assert_allclose(np.diag(crossed.cdf(crossed.mean)), 0.5)
    samples.assert_survives_saving(fit, tmp_path)


@pytest.mark.parametrize("form", OWN)
def test_each_form_holds_the_spatial_model_where_time_is_idle(form):
    surface = samples.surface()
    data = ns.Data(ns.Sites(surface.coords, times=np.arange(30.0) % 7.1), surface.values[0])
    timed, plain = (ns.fit(model, data) for model in (ns.gp(covariance=form), ns.gp()))
    assert timed.status == "ok"
    assert timed.diagnostics["log_likelihood"] > plain.diagnostics["log_likelihood"] - 0.01


@pytest.mark.parametrize(
    "model",
    [
        *(ns.gp(covariance=c) for c in (*OWN, "blend")),
        ns.convolution(timed=True),
        ns.gp(warp="normal_cdf"),
        ns.convolution(warp="normal_cdf"),
    ],
)
@pytest.mark.parametrize("count", [32, 37])
def test_compiled_gradients_survive_fused_products(model, count, x64):
    """A coordinate that is a product may differ from itself by a rounding error."""
    problem = prepare(model, DATA.select(slice(count)))
    space = model.posterior_space(problem.frame)
    x, way = np.random.default_rng(1).normal(0, 0.3, (2, space.size))

    def height(x, problem):
        return log_likelihood(model, problem, model.complete(space.constrain(x), problem.frame))

    both = compiled(jax.value_and_grad(height))
    above, below = (both(x + step * way, problem)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(both(x, problem)[1] @ way, (above - below) / 2e-5, rtol=1e-5)


def test_a_drift_is_recovered_and_the_default_takes_up_time(caplog):
    places, times = RNG.uniform(size=(200, 2)), RNG.uniform(0, 4, 200)
    root = np.linalg.cholesky(correlation("drift", places, times, (0.8, 0)) + 0.01 * np.eye(200))
    data = ns.Data(ns.Sites(places, times=times), root @ RNG.normal(size=200))
    fit = ns.fit(ns.Auto(correlation="exponential"), data)
    drifting = next(member for _, member in fit.members if "velocity" in member.params)
    assert all(member.model.timed for weight, member in fit.members if weight > 0.1)
    errors = np.abs(drifting.params["velocity"] - [0.8, 0])
    np.testing.assert_array_less(errors, np.minimum(3 * drifting.standard_errors["velocity"], 0.2))
    table = pd.DataFrame({"x": [0.5], "y": 0.5, "time": (times.mean())})
    np.testing.assert_allclose(ns.predict(fit, [[0.5, 0.5]]).mean, ns.predict(fit, table).mean)
    assert "middle of the record" in caplog.text
    assert ns.simulate(fit, places[:3], times=[5, 6], draws=4).shape == (4, 2, 3)


def test_on_the_sphere_a_drift_turns_about_the_axis():
    lonlat = np.column_stack([360 * PLACES[:40, 0] - 180, 100 * PLACES[:40, 1] - 50])
    moved = lonlat - np.outer(TIMES[:40] - 102, [np.degrees(1500 / 6371), 0])
    moved[:, 0] = (moved[:, 0] + 180) % 360 - 180
    held = HELD | {"phi_z": 2e-4, "speed": 900.0}
    drifting, still = (
        ns.fit(
            ns.gp(covariance=form, fixed=held | own),
            ns.Data(ns.Sites(lonlat=places, times=TIMES[:40], crs="sphere"), VALUES[:40]),
        ).diagnostics["log_likelihood"]
        for form, own, places in (("drift", {"velocity": [1500.0]}, lonlat), ("metric", {}, moved))
    )
    assert drifting == pytest.approx(still, rel=1e-9)


def test_time_needs_scattered_times():
    for model in ns.gp(covariance="metric"), ns.convolution(timed=True):
        with pytest.raises(ns.InputError, match="each with its own time"):
            ns.fit(model, samples.network())
