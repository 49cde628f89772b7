import numpy as np
import pytest
from scipy import stats

from nsgp_jax.fitting.weights import (
    Objective,
    optimal_weights,
    stacking_weights,
    tempered,
    worth_of,
)


def test_stacking_recovers_the_weights_of_a_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(3 * (rng.random(5000) < 0.3))
    weights = stacking_weights(Objective(stats.norm([[0], [3], [9]]).logpdf(y)))
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=0.02)
    assert weights[2] == 0


def test_observations_that_count_for_less_leave_the_weights_nearer_even():
    logs = np.log([[0.6] * 20, [0.3] * 20])
    for worth in (1.0, 0.1):
        share = np.linspace(1e-6, 1 - 1e-6, 100_001)
        height = 20 * worth * np.log(0.3 + 0.3 * share) + np.log(share * (1 - share))
        weights = stacking_weights(Objective(logs, worth))
        assert weights[0] == pytest.approx(share[height.argmax()], abs=1e-4)


def test_where_densities_tie_the_weights_are_those_of_least_squares():
    errors = np.random.default_rng(0).normal(size=(2, 20_000)) * [[1], [2]]
    weights = stacking_weights(Objective(np.zeros((2, 20_000)), errors=errors))
    np.testing.assert_allclose(weights, [0.8, 0.2], atol=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_search_does_as_well_as_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_t(2, (3, 60)) * 10 ** rng.uniform(-1, 1, (3, 1))
    logs = rng.normal(rng.normal(size=(3, 1)), 2, (3, 60))
    objective = Objective(logs, errors=errors, in_patch=np.arange(60) < 20)

    def penalised(weights):
        return objective(weights) - np.log(weights).sum() / 60

    grid = np.random.default_rng(0).dirichlet([0.4] * 3, 2000) + 1e-9
    assert penalised(optimal_weights(objective)) <= min(map(penalised, grid)) + 1e-6


@pytest.mark.parametrize("unit", [1e-120, 1, 1e120])
@pytest.mark.parametrize("blow_up", [1e3, 1e25])
def test_a_candidate_with_one_vast_error_gets_no_weight_and_leaves_the_others_theirs(unit, blow_up):
    errors = np.random.default_rng(0).normal(size=(3, 400)) * [[1], [2], [0.5]]
    expected = stacking_weights(Objective(np.zeros((2, 400)), errors=errors[:2]))
    errors[2, 0] = blow_up * 100
    weights = stacking_weights(Objective(np.zeros((3, 400)), errors=unit * errors))
    np.testing.assert_allclose(weights, [*expected, 0], atol=0.02)


def test_a_value_that_every_candidate_misses_does_not_flatten_the_weights():
    errors = np.random.default_rng(0).normal(size=(2, 150)) * [[1], [5]]
    np.testing.assert_allclose(tempered(errors[:, :20]), errors[:, :20])
    errors[:, 0] += 1e4
    assert stacking_weights(Objective(np.zeros((2, 150)), errors=errors))[0] > 0.9


def test_a_spike_of_density_at_tied_values_cannot_buy_a_bad_mean():
    errors = np.random.default_rng(0).normal(size=(2, 200)) * [[1], [6]]
    logs = np.array([np.zeros(200), np.where(np.arange(200) < 170, 12.0, -2.0)])
    weights = stacking_weights(Objective(logs, errors=errors))
    assert np.linalg.norm(weights @ errors) < 1.2 * np.linalg.norm(errors[0])


def test_a_small_weight_is_kept_if_it_alone_covers_the_outliers():
    y = np.append(np.random.default_rng(0).normal(size=990), [30, -30] * 5)
    weights = stacking_weights(Objective(stats.norm(0, [[1], [30]]).logpdf(y)))
    assert weights[1] == pytest.approx(0.011, abs=0.004)


def test_an_observation_is_worth_less_under_heavy_tails():
    rng = np.random.default_rng(0)
    assert worth_of(rng.uniform(-1, 1, (2, 1000))) == 1
    assert worth_of(rng.laplace(size=(2, 200_000))) == pytest.approx(2 / 5, rel=0.05)
    assert worth_of(np.zeros((2, 5))) == 1
