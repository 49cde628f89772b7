"""Categories, covariates that vary in time, and trends that vary in space."""

import numpy as np
import pandas as pd
import pytest

import nsgp_jax as ns

import oracles
import samples

RNG = np.random.default_rng(0)
NETWORK = samples.network(times=60)
HEAT = RNG.normal(size=(61, 13))
HELD = {"sigma2": 1.0, "phi_z": 1.0, "nugget": 0.1}
SOIL = np.array(["clay", "loam", "sand"])[np.arange(12) % 3]


def test_the_coefficients_are_those_of_generalised_least_squares(tmp_path):
    values = NETWORK.values + 2 * HEAT[:60, :12] + 3 * (SOIL == "sand")
    values[4, 2] = np.nan
    data = ns.Data(NETWORK.coords, values, covariates={"heat": HEAT[:60, :12], "soil": SOIL})
    fit = ns.fit(ns.gp(mean=ns.Mean(covariates=["heat", "soil"]), fixed=HELD), data)
    columns = [np.ones(12), SOIL == "loam", SOIL == "sand", HEAT[:60, :12]]
    seen = ~np.isnan(values.ravel())
    design = np.reshape(np.broadcast_arrays(*columns), (4, -1)).T[seen]
    among = oracles.exponential(data.coords, data.coords, 1) + 0.1 * np.eye(12)
    solved = np.linalg.solve(np.kron(np.eye(60), among)[np.ix_(seen, seen)], design)
    beta = np.linalg.solve(design.T @ solved, values.ravel()[seen] @ solved)
    np.testing.assert_allclose(fit.params["beta"][1:], beta[1:], rtol=1e-6)
    assert "beta[soil=sand]" in fit.summary()
    samples.assert_survives_saving(fit, tmp_path)

    table = pd.DataFrame(
        {"x": 0.5, "y": 0.5, "time": [60, 61], "heat": [1.0, -2.0], "soil": "sand"}
    )
    found = ns.predict(ns.load(tmp_path / "fit.nc"), table, times=[61, 60]).mean[:, 0]
    np.testing.assert_allclose(found, beta[0] + beta[2] + beta[3] * np.array([-2, 1]), rtol=1e-6)
    with pytest.raises(ns.InputError, match="covariate 'heat' at site 1, time 62"):
        ns.predict(fit, table, times=[62])
    with pytest.raises(ns.InputError, match=r"'peat'.*only 'clay', 'loam', 'sand'"):
        ns.predict(fit, table.assign(soil="peat"), times=[60])
    without = ns.fit(fit.model, data.select(SOIL != "sand"))
    with pytest.raises(ns.InputError, match=r"'sand'.*only 'clay', 'loam'"):
        ns.score(without, data.select([2]))


def test_the_default_takes_every_kind_of_term_under_site_levels():
    soil = np.where(np.arange(12) == 5, "peat", SOIL)
    values = NETWORK.values + 2 * HEAT[:60, :12] + 3 * (soil == "sand")
    data = ns.Data(NETWORK.coords, values, covariates={"heat": HEAT[:60, :12], "soil": soil})
    auto = ns.Auto(
        covariates=("heat", "soil"), trend=True, correlation="exponential", transform="none"
    )
    fit = ns.fit(auto, data.select(np.arange(12) != 8))
    assert "a refit failed" not in fit.summary()
    assert fit.params["beta"][-1] == pytest.approx(2, abs=0.1)
    assert ns.score(fit, data.select([8])).rmse < 0.9


def test_a_trend_and_a_cycle_that_vary_in_space_are_predicted_at_new_sites():
    coords, times = RNG.uniform(size=(50, 2)), np.arange(72.0)

    def truth(places, times):
        slope, size = 0.1 * places[:, 0], 1 + 2 * np.sin(2 * places[:, 1])
        return np.outer(times - 35.5, slope) + np.outer(np.cos(times * np.pi / 6), size)

    data = ns.Data(coords, truth(coords, times) + RNG.normal(0, 0.3, (72, 50)), times=times)
    new, later = RNG.uniform(0.1, 0.9, size=(20, 2)), np.arange(72.0, 84)
    errors = {}
    for regions in None, 9:
        mean = ns.Mean(harmonics=1, period=12, trend=True, regions=regions)
        found = ns.predict(ns.fit(ns.gp(mean=mean), data), new, times=later)
        errors[regions] = np.sqrt(np.mean((found.mean - truth(new, later)) ** 2))
    assert errors[9] < 0.2 < 0.8 < errors[None]


def test_scattered_observations_have_a_trend_in_their_own_times():
    surface, days = samples.surface(), RNG.uniform(0, 10, 30)
    sites = ns.Sites(surface.coords, times=days)
    fit = ns.fit(ns.gp(mean=ns.Mean(trend=True)), ns.Data(sites, surface.values[0] + 3 * days))
    assert fit.params["beta"][1] == pytest.approx(3, abs=0.15)
    first, second = ns.predict(fit, [[0.5, 0.5]], times=[20, 21]).mean[:, 0]
    assert second - first == pytest.approx(fit.params["beta"][1])


def test_a_dated_series_keeps_its_harmonics_along_the_coordinate():
    x = np.arange(30.0)
    data = ns.Data(ns.Sites(x, times=1000 + 3 * x), np.cos(x * np.pi / 6) + RNG.normal(0, 0.05, 30))
    fit = ns.fit(ns.gp(mean=ns.Mean(harmonics=1, period=12)), data)
    np.testing.assert_allclose(ns.predict(fit, [60.0, 66.0]).mean, [1, -1], atol=0.1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"trend": True}, "need times"),
        ({"regions": 3}, "give one of those"),
        ({"regions": 1}, "2 to"),
    ],
)
def test_terms_in_time_are_checked(terms, message):
    with pytest.raises(ns.InputError, match=message):
        ns.fit(ns.gp(mean=ns.Mean(**terms)), samples.surface())
