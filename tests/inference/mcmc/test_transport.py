import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.inference.mcmc import target
from nsgp_jax.model.problem import log_likelihood, prepare

import samples


@pytest.mark.parametrize(
    ("correlation", "kind"), [("exponential", target.Diagonal), ("matern32", target.Quadratic)]
)
def test_a_transport_is_a_change_of_variables(correlation, kind, x64):
    model = ns.shp(correlation=correlation, site_effects=True, nugget="additive", mean="site")
    problem = jax.device_put(prepare(model, samples.network(spread=1)))
    space, rng = model.posterior_space(problem.frame), np.random.default_rng(0)
    mode, x = space.unconstrain({}) + 0.3 * rng.normal(size=(2, space.size))

    @jax.jit
    def both_ways(transport):
        def plain(x):
            return space.unconstrain(target.evaluate(model, problem, transport, x)[1])

        value, params = target.evaluate(model, problem, transport, x)
        volume = space.log_jacobian(plain(x)) + jnp.linalg.slogdet(jax.jacfwd(plain)(x))[1]
        return value, log_likelihood(model, problem, params) + space.log_prior(params) + volume

    fitted = jax.jit(lambda: target.fit_transport(model, problem, mode, 3 * jnp.eye(len(x))))()
    assert isinstance(fitted.field, kind)
    for transport in target.settled(fitted), target.no_transport(model, problem.frame):
        np.testing.assert_allclose(*both_ways(transport), rtol=1e-9)
