"""Annotations are enforced in the tests. test_architecture.py shows that users' runs are spared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError

import nsgp_jax as ns
from nsgp_jax.evaluate.cross_validation import assign_folds
from nsgp_jax.model.problem import build_problem


@pytest.mark.parametrize("array", [np.ones, jnp.ones])
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_wrong_shape_is_rejected_even_where_it_would_broadcast(array, transform):
    correlation = transform(ns.kernels.shp_correlation)
    assert correlation(array((3, 3)), array((3, 3)), 1.0).shape == (3, 3)
    with pytest.raises(TypeCheckError, match="rho_alpha"):
        correlation(array((3, 3)), array((3, 1)), 1.0)


def test_the_layers_above_the_kernels_are_checked_too():
    with pytest.raises(TypeCheckError, match="values"):
        build_problem(ns.gp(), np.ones((3, 2)), np.ones((5, 4)))


def test_a_wrong_choice_keeps_its_own_error():
    with pytest.raises(ns.InputError, match="choose one of: kfold, sites, blocks"):
        assign_folds(np.eye(3), "rows", 2, 0)
