"""Small fits for the figures. Only one is really fitted; the others hold known parameters."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nsgp_jax as ns

from samples import stand_in

FAULTY = "<b>$x^$ & co"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data():
    """Twelve sites whose correlation is exp(-d) after x is doubled and y halved."""
    rng = np.random.default_rng(1)
    coords = np.indices((4, 3)).reshape(2, -1).T / 3 + rng.uniform(-0.1, 0.1, (12, 2))
    images = coords * [2, 0.5]
    covariance = np.exp(-np.linalg.norm(images[:, None] - images, axis=-1)) + 0.1 * np.eye(12)
    values = rng.multivariate_normal(np.full(12, 5), covariance, 150, method="cholesky")
    values[-1, 0] = np.nan
    names = [FAULTY if i == 4 else f"s{i}" for i in range(12)]
    times = np.datetime64("2001-01-01") + np.arange(150)
    return ns.Data(coords, values, sites=names, times=times, crs="+proj=aeqd +units=km")


@pytest.fixture(scope="session")
def true(data):
    """The model that made the data."""
    draws = {"sigma2": [1], "phi_z": [1], "nugget": [0.1], "beta": [[5]]}
    return stand_in(ns.gp(anisotropic=True), data, draws | {"stretch": [[np.log(2), 0]]})


@pytest.fixture(scope="session")
def squares(data):
    return ns.fit(ns.deformation(mean="constant"), data, method="wls", penalty=0.5, bootstrap=0)


@pytest.fixture(scope="session")
def sampled():
    """Two chains of a variance field on a line, where one site has a large nugget."""
    rng = np.random.default_rng(2)
    names = [FAULTY if i == 4 else f"s{i}" for i in range(8)]
    data = ns.Data(np.arange(8.0), rng.normal(size=(5, 8)), sites=names)
    draws = {
        "sigma2": rng.uniform(1, 2, 20),
        "tau2": [4],
        "phi_alpha": [2],
        "latent": rng.normal(0, 0.2, (20, 8)),
        "phi_z": [0.5],
        "nugget": [1e-6],
        "site_nugget_sd": [1],
        "site_nugget": rng.normal(0, 0.1, (20, 8)) + 3 * (np.arange(8) == 4),
    }
    model = ns.shp(mean="zero", nugget=ns.Nugget("relative", site_effects=True))
    found = {"chains": 2, "draws": 10, "rhat": 1.01, "ess_bulk": 400.0, "divergences": 0}
    return stand_in(model, data, draws, "bayes", **found)
