"""What the bundled studies do with one replicate: simulate, fit, and measure."""

import importlib
from typing import Any

from nsgp_jax.errors import check_choice

TASKS = ("prediction", "mode", "screen", "posterior", "smoothing")


def get(name: str) -> Any:
    """Return a task by name."""
    check_choice("task", name, TASKS)
    return importlib.import_module(f"{__name__}.{name}").TASK
