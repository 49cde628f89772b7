"""Fit a warp in coordinates that do not depend on the unit of any axis.

An affine warp can undo a change of unit, but its start, bounds and prior cannot follow it there.
So it is fitted in standard axes, along which the sites are uncorrelated and equally spread.
"""

import copy
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from nsgp_jax.arrays import Array, Float
from nsgp_jax.compiling import compiled_quickly
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.extent import strays
from nsgp_jax.core.frame import Frame, site_frame, spacing_by_tree
from nsgp_jax.core.network import spans_space
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem, constants_of
from nsgp_jax.parts.warps import Warp, total_stretch

_LONGEST_MAP = 10.0
_LONGEST_IN_OWN_AXES = 1e4  # beyond this, one symmetric matrix would lose the short axis


class StandardAxes(NamedTuple):
    """The map (x - centre) @ matrix, which keeps areas and orientation."""

    centre: Float[np.ndarray, " d"]
    matrix: Float[np.ndarray, "d d"]

    @property
    def elongation(self) -> float:
        """The sites' spread in their longest direction over that in their shortest."""
        return float(np.linalg.cond(self.matrix))

    def enter(self, model: Model, data: Data, problem: Problem) -> tuple[Model, Data, Problem]:
        """Move the sites to these axes. The mean keeps the design that it has."""
        moved = copy.copy(data)
        moved.sites = Sites((data.coords - self.centre) @ self.matrix, names=data.sites.names)
        spacing = spacing_by_tree(moved.coords) if model.solver.local else None
        frame = _frame_at(model.warp, problem.frame, moved.coords, self.matrix, spacing)
        if not model.variance.traits.plain:
            model = eqx.tree_at(lambda m: m.variance, model, model.variance.moved(self._back))
        return model, moved, problem._replace(frame=frame)

    def leave(
        self, model: Model, data: Data, frame: Frame, *tables: dict[str, Any]
    ) -> tuple[Frame, list[dict[str, Any]]]:
        """Return a fitted frame and tables of draws for the sites where they were.

        The matrix goes into `stretch` if it can, and otherwise stays in the frame.
        """
        constants = frame.constants.copy()
        constants.pop("applied_axes", None)
        if "knots" in constants:
            constants["knots"] = self._back(constants["knots"])
        frame = frame._replace(coords=data.coords, centre=self.centre, constants=constants)
        if model.warp.traits.plain or model.warp.bends or self.elongation > _LONGEST_IN_OWN_AXES:
            return frame.with_constants(axes=self.matrix), list(tables)
        return frame, [
            table and table | {"stretch": np.asarray(_total(self.matrix, table["stretch"]))}
            for table in tables
        ]

    def _back(self, points: Any) -> Any:
        return self.centre + points @ np.linalg.inv(self.matrix)


def standard_axes(model: Model, sites: Sites) -> StandardAxes | None:
    """Return the axes to fit in, or None for the user's own.

    Those stay for a map projection, whose axes share a unit, and for a model that refers to them.
    A warp that bends needs a common unit, so it too keeps them unless the network is too long for
    a map.
    """
    d, given = sites.coords.shape[1], {*model.fixed, *model.priors}
    if (
        d == 1
        or sites.crs is not None
        or not model.warp.traits.unit_free
        or given & {"stretch", "bend"}
        or not (model.by_distance or (model.process.on_lattice and model.correlation.by_distance))
        or (model.field and not model.field.correlation.by_distance)
    ):
        return None
    bulk = sites.select(~strays(sites.coords))
    coords = bulk.coords if spans_space(bulk) else sites.coords
    values, vectors = np.linalg.eigh(np.corrcoef(coords.T))
    matrix = (vectors / np.sqrt(values)) @ vectors.T / coords.std(axis=0)[:, None]
    axes = StandardAxes(coords.mean(axis=0), matrix / np.linalg.det(matrix) ** (1 / d))
    return None if model.warp.bends and axes.elongation <= _LONGEST_MAP else axes


def fitted_axes(warp: Warp, frame: Frame, draws: dict[str, Any]) -> StandardAxes:
    """Return the axes in which the linear part of a fitted warp is the identity."""
    matrix = np.asarray(warp.matrix({"stretch": draws["stretch"].mean(axis=0)}, frame))
    return StandardAxes(frame.centre, frame.constants.get("axes", np.eye(len(matrix))) @ matrix)


def _frame_at(warp: Warp, frame: Frame, coords: Any, matrix: Any, spacing: Any) -> Frame:
    moved = site_frame(coords, frame.covariates, spacing)
    moved = moved._replace(variance=frame.variance, plan=frame.plan, stencil=frame.stencil)
    constants = {**frame.constants, **constants_of(warp, moved), "applied_axes": matrix}
    return moved.with_constants(**constants)


@compiled_quickly
def _total(axes: Float[Array, "d d"], stretches: Float[Array, "K b"]) -> Float[Array, "K b"]:
    return jax.vmap(total_stretch, in_axes=(None, 0))(axes, stretches)
