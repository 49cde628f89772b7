"""A saved fit takes back only the parts that it was fitted with."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import nsgp_jax as ns

import samples

DRAWS = {"sigma2": [1], "phi_z": [2], "nugget": [0.1], "beta": [[0.5]]}
GLOBALS = {"power": 1.0}


class Sheared(ns.Warp):
    amount: float = eqx.field(static=True)

    def __call__(self, params, frame, points):
        return points + self.amount * points[:, ::-1]


class Mapped(ns.Warp):
    weights: np.ndarray

    def __call__(self, params, frame, points):
        return points @ self.weights


class Rational(ns.Correlation):
    def __call__(self, params, distance):
        return (1 + (params["phi"] * distance) ** 2) ** -GLOBALS["power"]


def stretching(factor):
    class Stretched(ns.Warp):
        def __call__(self, params, frame, points):
            return points * jnp.array([factor, 1])

    return Stretched()


def with_rational(power, **parts):
    GLOBALS["power"] = power
    return ns.gp(**parts)


MODELS = {
    r"warp.amount = 0.501, and .* had 0.5": lambda k: ns.gp(warp=Sheared(k)),
    r"warp.weights": lambda k: ns.gp(warp=Mapped(np.diag([k, 1]))),
    "the warp of": lambda k: ns.gp(warp=stretching(k)),
    "the variance of": lambda k: ns.gp(variance=ns.KnownVariance(lambda x: 1 + k * x[:, 0] ** 2)),
    "the covariance of": lambda k: with_rational(k, correlation=Rational()),
    "the variance of the model": lambda k: with_rational(
        k, variance=ns.VarianceField(correlation=Rational())
    ),
}


@pytest.mark.parametrize("message", MODELS)
def test_the_same_part_is_taken_and_another_is_refused(message, tmp_path):
    build, path = MODELS[message], tmp_path / "fit.nc"
    draws = DRAWS | {"tau2": [1], "phi_alpha": [1]}
    ns.save(samples.stand_in(build(0.5), samples.surface(), draws), path)
    assert ns.load(path, model=build(0.5)).params["phi_z"] == 2
    with pytest.raises(ns.InputError, match=message):
        ns.load(path, model=build(0.501))


def test_a_variance_that_differs_only_beyond_the_sites_is_refused(tmp_path):
    def model(outside):
        return ns.gp(variance=ns.KnownVariance(lambda x: jnp.where(x[:, 0] > 1, outside, 1.0)))

    ns.save(samples.stand_in(model(2.0), samples.surface(), DRAWS), tmp_path / "fit.nc")
    with pytest.raises(ns.InputError, match="the variance of"):
        ns.load(tmp_path / "fit.nc", model=model(3.0))


def test_a_stack_takes_its_own_correlation_back_from_an_auto(tmp_path):
    member = samples.stand_in(with_rational(1.0, correlation=Rational()), samples.surface(), DRAWS)
    ns.save(dataclasses.replace(member, stack=((0.5, member), (0.5, member))), tmp_path / "fit.nc")
    loaded = ns.load(tmp_path / "fit.nc", model=ns.Auto(correlation=Rational()))
    assert [type(one.model.correlation) for _, one in loaded.members] == [Rational, Rational]
    GLOBALS["power"] = 2.0
    with pytest.raises(ns.InputError, match="the covariance of"):
        ns.load(tmp_path / "fit.nc", model=ns.Auto(correlation=Rational()))
