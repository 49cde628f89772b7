"""Pick the search that suits a model."""

import jax

from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.inference.common.runners import Runner
from nsgp_jax.inference.common.status import Status
from nsgp_jax.inference.ml import ml
from nsgp_jax.inference.ml.blocked import BlockSearch
from nsgp_jax.inference.ml.profiled import MOST_PARAMETERS, ProfileSearch
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_scaled: dict[object, bool] = {}


def has_scales(model: Model, frame: Frame) -> bool:
    """Whether any free effects have a scale. Declaring the parameters takes as long as a small
    search does, so the answer is kept for each kind of model."""
    if (kind := jax.tree.structure(model)) not in _scaled:
        _scaled[kind] = any(p.scale for p in model.free(frame).values())
    return _scaled[kind]


def maximise(
    model: Model,
    data: Data,
    problem: Problem,
    *,
    roughly: bool = False,
    near: Params | None = None,
) -> tuple[ml.Estimate, ProfileSearch | None]:
    """Return the estimate, and the search if it was one from the host.

    The compiled L-BFGS takes models with many parameters, and tries again where a dense search from
    the host did not end well.
    """
    search: ProfileSearch | None = None
    if not model.has_latent and not has_scales(model, problem.frame):
        if model.solver.local:
            search = BlockSearch(model, data, problem, near)
        elif ml.search_space(model, problem.frame).size <= MOST_PARAMETERS:
            search = ProfileSearch(model, problem, near)
    if search is not None:
        found = search.estimate(roughly=roughly)
        if model.solver.local or found.status == Status.OK:
            return found, search
    return ml.estimate(Runner(), model, problem), None
