"""Join the processes of one fit, which then share its blocks."""

import os
from collections.abc import Mapping
from typing import Any

from nsgp_jax.errors import InputError

_BY_HAND = "NSGP_COORDINATOR", "NSGP_PROCESSES", "NSGP_PROCESS"


def membership(environment: Mapping[str, str]) -> dict[str, Any]:
    """Return the arguments of `jax.distributed.initialize`, which finds SLURM's by itself."""
    given = [environment.get(name) for name in _BY_HAND]
    if not any(given) and "SLURM_STEP_NODELIST" in environment:
        return {"cluster_detection_method": "slurm"}
    address, count, own = (value or "" for value in given)
    if not (":" in address and count.isdigit() and own.isdigit() and int(own) < int(count)):
        raise InputError(
            "--distributed needs srun, or else NSGP_COORDINATOR=HOST:PORT, NSGP_PROCESSES=N and "
            "NSGP_PROCESS=0 to N - 1"
        )
    return {
        "coordinator_address": address,
        "coordinator_bind_address": address,
        "num_processes": int(count),
        "process_id": int(own),
    }


def join() -> bool:
    """Wait for the other processes, and return whether this is the first. Call it before JAX
    computes anything."""
    arguments = membership(os.environ)
    import jax

    jax.distributed.initialize(**arguments)
    return jax.process_index() == 0
