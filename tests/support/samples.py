"""Small seeded data sets, and fits that hold known parameters. Shared shapes compile once."""

import dataclasses

import jax
import numpy as np

import nsgp_jax as ns
from nsgp_jax.io import specs
from nsgp_jax.model.problem import prepare

import oracles


def network(times=60, seed=0, spread=0.0):
    """Twelve sites whose correlation is exp(-d) once the north-east corner is shrunk."""
    rng = np.random.default_rng(seed)
    coords = np.indices((4, 3)).reshape(2, -1).T / 3 + rng.uniform(-0.1, 0.1, (12, 2))
    images = coords * (1 - coords.prod(axis=1, keepdims=True) / 4) * [1.5, 1]
    sd = np.exp(spread * (coords[:, 0] - 0.5))
    covariance = oracles.exponential(images, images, 1) * np.outer(sd, sd) + 0.1 * np.eye(12)
    values = rng.multivariate_normal(np.full(12, 5), covariance, times, method="cholesky")
    return ns.Data(coords, values, sites=[f"s{i}" for i in range(12)])


def surface(seed=0, spread=0.0):
    """One realisation at 30 sites, with a variance that grows to the east by `spread`."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(size=(30, 2))
    covariance = oracles.exponential(coords, coords, 2) + 0.15 * np.eye(30)
    z = rng.multivariate_normal(np.zeros(30), covariance, method="cholesky")
    return ns.Data(coords, 1 + np.exp(spread * (coords[:, 0] - 0.5)) * z)


def moved(data, order):
    """The same data with the sites reordered, and the plane turned, enlarged and shifted."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    values = data.values[:, order]
    return ns.Data(1e3 * data.coords[order] @ turn + [4e6, -2e5], values)


def stand_in(model, data, draws, /, method="ml", **diagnostics):
    with jax.enable_x64(True):
        frame = jax.device_get(prepare(model, data).frame)
    draws = {name: np.asarray(values, float) for name, values in draws.items()}
    count = max(len(values) for values in draws.values())
    return ns.Fit(model, data, method, "ok", draws, np.full(count, 1 / count), frame, diagnostics)


def contents(value):
    """Everything that a fit holds, as plain containers."""
    if isinstance(value, ns.Model):
        return specs.encode(value)
    if isinstance(value, ns.Fit):
        return {f.name: contents(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, ns.Data):
        return contents(
            [value.sites, value.values, value.times, value.covariance, value.sample_size]
        )
    if isinstance(value, ns.Sites):
        return contents(
            [value.coords, value.names, value.covariates, value.crs, value.lonlat, value.axes]
        )
    if isinstance(value, dict):
        return {name: contents(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.kind, value]
    return value


def assert_survives_saving(fit, folder):
    ns.save(fit, folder / "fit.nc")
    np.testing.assert_equal(contents(ns.load(folder / "fit.nc")), contents(fit))
