"""Padding, the search from the host and deferred work change no answer."""

import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.laplace import latent
from nsgp_jax.inference.ml import ml
from nsgp_jax.model import padding
from nsgp_jax.model.problem import log_likelihood, prepare

import samples

PLAIN = samples.surface(spread=2)
DATA = ns.Data(PLAIN.sites, PLAIN.values[0], covariates={"height": PLAIN.coords[:, 0] ** 2})
MEAN = ns.Mean("linear", covariates=["height"])


@pytest.mark.parametrize(
    "model",
    [
        ns.gp(mean=MEAN, anisotropic=True, nugget="none"),
        ns.shp(mean=MEAN, correlation="matern32"),
        ns.convolution(nugget=ns.Nugget(df=4)),
    ],
)
def test_extra_sites_leave_the_likelihood_as_it_was(model, x64):
    problem, rng = prepare(model, DATA), np.random.default_rng(0)
    assert padding.extra_sites(model, problem.frame) == 10
    space = model.posterior_space(problem.frame)
    x = space.unconstrain({}) + 0.3 * rng.normal(size=space.size)
    params = jax.device_get(model.complete(space.constrain(x), problem.frame))
    evaluate = jax.jit(lambda *arguments: log_likelihood(model, *arguments))
    found = evaluate(padding.padded(problem, 10), padding.resized(params, 10))
    assert found == pytest.approx(float(evaluate(problem, params)), rel=1e-9)


def test_parts_that_read_all_the_sites_are_not_padded(x64):
    known = ns.KnownVariance(lambda points: 1 + points[:, 0])
    for model in ns.gp(variance=known), ns.shp(rank=5), ns.convolution(covariates=["height"]):
        assert padding.extra_sites(model, prepare(model, DATA).frame) is None


def test_the_search_from_the_host_ends_where_the_compiled_one_does(x64):
    model = ns.gp(mean=MEAN, correlation="matern32")
    fit, found = ns.fit(model, DATA), ml.estimate(Runner(), model, prepare(model, DATA))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(float(found.log_likelihood), abs=1e-4)
    assert fit.params["phi_z"] == pytest.approx(float(found.params["phi_z"]), rel=0.01)


def test_a_variance_field_is_drawn_once_and_only_when_it_is_needed(monkeypatch, tmp_path):
    calls, draw = [], latent.draw_field
    monkeypatch.setattr(latent, "draw_field", lambda *given: calls.append(1) or draw(*given))
    fit = ns.fit(ns.shp(), PLAIN)
    assert (fit.status, fit.params["tau2"] > 0, calls) == ("ok", True, [])
    other = ns.fit(ns.shp(), PLAIN)
    assert other.standard_errors["sigma2"] > 0
    for same in pickle.loads(pickle.dumps(fit)), copy.copy(fit), dataclasses.replace(fit):
        np.testing.assert_equal(samples.contents(same), samples.contents(other))
        np.testing.assert_equal(same.params, fit.params)
    assert len(calls) == 2
    assert not hasattr(fit, "nothing")
    samples.assert_survives_saving(ns.fit(ns.shp(), PLAIN), tmp_path)
