"""The size and power of the variance screen (Damian et al. 2003, sections 3 and 4)."""

import jax.numpy as jnp

from nsgp_jax import kernels
from nsgp_jax.arrays import Array
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.tasks.base import Results
from nsgp_jax.studies.tasks.networks import NetworkTask, Sample, read_network

_LEVEL = 0.05


def _screen(simulations: int, sample: Sample) -> dict[str, Array]:
    outside = jnp.mean(kernels.variance_screen(sample.values, _LEVEL).outside)
    p_value = kernels.variance_screen_p_value(sample.key, sample.values, simulations=simulations)
    return {
        "share_outside": outside,
        "count_rejects": outside > 2 * _LEVEL,
        "p_value": p_value,
        "p_value_rejects": p_value <= _LEVEL + 1e-12,
        "status": jnp.array(Status.OK),
    }


class ScreenTask(NetworkTask):
    """How often twice the expected share falls outside, and how often the p-value is 5% or less."""

    def check(self, cell: Cell) -> None:
        read_network(cell)
        for name, options in cell.methods.items():
            schema.check_keys(options, ["simulations"], f"[methods.{name}]")
            schema.as_integer(options.get("simulations", 199), "simulations", 19)

    def analyse(self, runner: Runner, cell: Cell, sample: Sample) -> Results:
        return {
            name: runner.call(_screen, options.get("simulations", 199), sample)
            for name, options in cell.methods.items()
        }


TASK = ScreenTask()
