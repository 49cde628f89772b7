"""What the tasks share: checked settings, random numbers, and the two batching paths."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.runners import Lockstep, Runner, lanes_for
from nsgp_jax.inference.common.status import Status
from nsgp_jax.studies import schema
from nsgp_jax.studies.config import Cell

Results = dict[str, dict[str, Any]]
"""Metrics by method; each method's include a "status"."""


class Settings:
    """A cell's settings over its generator's and design's, read with their checks."""

    def __init__(self, cell: Cell, generator: Sequence[str], design: Sequence[str]) -> None:
        schema.check_keys(cell.generator, ["kind", *generator], "[generator]")
        schema.check_keys(cell.design, ["kind", *design], "[design]")
        schema.check_keys(cell.settings, ["generator", "design", *generator, *design], "the grid")
        kinds = {"generator": cell.generator.get("kind"), "design": cell.design.get("kind")}
        self.values = cell.generator | cell.design | kinds | cell.settings

    def get(self, name: str, default: Any = None) -> Any:
        """Return a setting, which is required unless it has a default."""
        value = self.values.get(name)
        if value is None and default is None:
            place = f"`kind` in [{name}]" if name in ("generator", "design") else f"`{name}`"
            raise InputError(f"the study does not set {place}; add it there or to the grid")
        return default if value is None else value

    def number(self, name: str, default: float | None = None, *, low: float = 0) -> float:
        """Return a number above `low`, or equal to it if that is the default."""
        value = schema.as_number(self.get(name, default), name)
        if not (low < value < np.inf or value == default):
            raise InputError(f"{name} is {value:g}; give a number above {low:g}")
        return value

    def count(self, name: str, default: int | None = None, *, least: int = 1) -> int:
        """Return a whole number."""
        return schema.as_integer(self.get(name, default), name, least)


def stream(cell: Cell, replicate: int, purpose: int) -> np.random.Generator:
    """Return random numbers that depend only on the seed and the replicate, so cells share them."""
    return np.random.default_rng([cell.seed, replicate, purpose])


def fit_key(cell: Cell, replicate: int) -> np.ndarray:
    """Return the replicate's JAX key."""
    return stream(cell, replicate, 0).integers(2**32, size=2, dtype=np.uint32)


class Task(abc.ABC):
    """A task whose work on a replicate can be traced, and so run on either batching path."""

    @abc.abstractmethod
    def check(self, cell: Cell) -> None:
        """Refuse unknown or bad settings."""

    @abc.abstractmethod
    def simulate(self, cell: Cell, replicate: int) -> Any:
        """Return one replicate's data, as a pytree of NumPy arrays."""

    @abc.abstractmethod
    def analyse(self, runner: Runner, cell: Cell, sample: Any) -> Results:
        """Apply every method. Under a lockstep runner, `sample` is a stack of replicates."""

    @abc.abstractmethod
    def shape(self, cell: Cell) -> Hashable:
        """Return what decides which programs the cell compiles."""

    @abc.abstractmethod
    def bytes_each(self, cell: Cell) -> int:
        """Return roughly the memory that one lane needs."""

    def stacked(self, cell: Cell, replicates: Sequence[int]) -> tuple[Lockstep, Any]:
        """Return a lockstep runner and its input."""
        samples = [self.simulate(cell, replicate) for replicate in replicates]
        runner = Lockstep(lanes_for(len(samples), self.bytes_each(cell)))
        return runner, jax.tree.map(lambda *leaves: np.stack(leaves), *samples)

    def run(self, cell: Cell, replicates: Sequence[int], batch: str) -> list[dict[str, Any]]:
        """Return a row for each replicate and method."""
        with on_host():
            if batch == "vmap":
                runner, samples = self.stacked(cell, replicates)
                together = jax.device_get(self.analyse(runner, cell, samples))
                each = [jax.tree.map(lambda a, i=i: a[i], together) for i in range(len(replicates))]
            else:
                samples = (self.simulate(cell, replicate) for replicate in replicates)
                each = [jax.device_get(self.analyse(Runner(), cell, sample)) for sample in samples]
        return [
            _row(replicate, method, results[method])
            for replicate, results in zip(replicates, each, strict=True)
            for method in cell.methods
        ]


def _row(replicate: int, method: str, metrics: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: float(metrics[name]) for name in sorted(metrics) if name != "status"}
    status = Status(int(metrics["status"]))
    if status == Status.OK and not np.isfinite(list(numbers.values())).all():
        status = Status.NOT_FINITE
    return {"replicate": replicate, "method": method, "status": status.label, **numbers}
