"""The checks that scale to many sites, against plain loops over all pairs."""

import numpy as np
import pytest

from nsgp_jax.core import wild
from nsgp_jax.core.copies import without_copies
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.network import count_places, repeated_sites


def originals_by_all_pairs(coords, values):
    n, d = coords.shape
    points = (coords - coords.mean(axis=0)) / coords.std(axis=0)
    tolerance = 1e-5 * np.nanmedian(abs(values - np.nanmedian(values)))
    original, gap, unlike = np.arange(n), np.zeros(n), np.inf
    for i in range(n):
        alike = []
        for j in range(i):
            apart, differences = np.linalg.norm(points[i] - points[j]), values[:, i] - values[:, j]
            if apart > 0.03 / n ** (1 / d):
                continue
            if (abs(differences) > tolerance).any():
                unlike = min(unlike, apart)
            elif not np.isnan(differences).all():
                alike.append((apart, j))
        if alike:
            gap[i], original[i] = min(alike)[0], original[min(alike)[1]]
    kinds = [str(column.tolist()) for column in values.T + 0.0]
    counts = np.array([sum(kinds[j] == k and original[j] == j for j in range(n)) for k in kinds])
    chance = (unlike <= 10 * gap + 1e-9) | ((counts > max(2, n / 10)) & (gap > 1e-5))
    return np.where(chance & (counts.max() > 1), np.arange(n), original)


@pytest.mark.parametrize("seed", range(60))
def test_copies_are_those_that_all_pairs_give(seed):
    rng = np.random.default_rng(seed)
    n, d, times = 50, rng.integers(1, 4), rng.choice([1, 1, 3])
    source = rng.integers(rng.choice([4, 40]), size=n)
    shift = rng.choice([0, 1e-7, 1e-4, 2e-3], size=(n, 1)) * rng.integers(2)
    coords = rng.uniform(size=(n, d))[source] + shift * rng.normal(size=(n, d))
    values = rng.normal(size=(times, n)).round(rng.choice([0, 1, 8]))[:, source]
    values += rng.choice([0, 1e-7, 1], size=n, p=[0.8, 0.1, 0.1]) * rng.integers(2)
    values[rng.uniform(size=values.shape) < rng.choice([0, 0.2])] = np.nan
    original = originals_by_all_pairs(coords, values)
    found = without_copies(Data(coords, values))
    assert found.copies == tuple(f"{i + 1} (of {j + 1})" for i, j in enumerate(original) if i != j)
    for i, j in enumerate(original):
        values[:, j] = np.where(np.isnan(values[:, j]), values[:, i], values[:, j])
    np.testing.assert_array_equal(found.values, values[:, original == np.arange(n)])


@pytest.mark.parametrize("jitter", [0, 1e-8])
def test_thousands_of_rows_at_one_location(jitter):
    rng = np.random.default_rng(0)
    coords, values = rng.uniform(size=(20_000, 2)), rng.normal(size=20_000)
    coords[:10_000] = 0.5 + jitter * rng.normal(size=(10_000, 2))
    values[:10_000] = 9
    assert len(without_copies(Data(coords, values)).sites) == 10_001
    values[:10_000] = np.linspace(9, 19, 10_000)
    assert len(without_copies(Data(coords, values)).sites) == 20_000


def test_repeated_sites_come_in_the_order_of_their_coordinates():
    coords = np.array([[2, 1], [0, 5], [2, 1], [2, 0], [-0.0, 5], [7, 7], [2, 1], [2, 0]])
    assert repeated_sites(Sites(coords)) == ["2 = 5", "4 = 8", "1 = 3 = 7"]
    assert repeated_sites(Sites(coords[:2])) == []
    assert count_places(coords) == 4


def test_default_names_survive_selection_and_are_built_once():
    sites = Sites(np.arange(9.0)).select(slice(2, None)).select([0, 4])
    assert sites.lazy_names[1] == "7"
    assert sites.names == ("3", "7")
    assert sites.names is sites.names


def test_the_short_cut_misses_no_wild_value(monkeypatch):
    rng = np.random.default_rng(0)
    samples = [
        rng.standard_t(rng.choice([0.5, 1, 5]), rng.integers(4, 30)).round(rng.integers(3))
        for _ in range(1000)
    ]
    quick = [wild.wild(sample).tolist() for sample in samples]
    monkeypatch.setattr(wild, "_gapless", lambda _: False)
    assert quick == [wild.wild(sample).tolist() for sample in samples]
    assert sum(map(any, quick)) > 50
