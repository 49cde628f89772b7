"""The law of each draw of a fit at many places, worked out in chunks."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from nsgp_jax.compiling import compiled
from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.core.parameters import Params
from nsgp_jax.errors import FitError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.model import Model
from nsgp_jax.model.padding import bucket, extra_sites
from nsgp_jax.prediction.conditional import (
    Law,
    Levels,
    conditional_law,
    linear_law,
    over_draws,
)
from nsgp_jax.prediction.draws import affordable_draws, with_extra_sites
from nsgp_jax.prediction.rows import Cells, as_cells, in_tables
from nsgp_jax.prediction.targets import (
    recent_constants,
    series_of,
    targets_of,
    with_stations,
)
from nsgp_jax.progress import Progress
from nsgp_jax.solvers.base import Series
from nsgp_jax.threads import in_threads

LevelLaw = Callable[[Fit, Sites], tuple[np.ndarray, np.ndarray]]
"""Gives the mean and variance of new sites' levels."""

COMPONENTS = 400
LEVEL_NODES = 16
_CHUNK_VALUES = 12_000_000
_STRIP = 2048
_FEW_DRAWS = 100
_MANY_SITES = 5000


@compiled
def _laws(
    model: Model,
    linear: bool,
    frame: Frame,
    series: Series,
    targets: Points,
    shared: Params,
    varying: Params,
    hidden: Any,
) -> tuple[Law, tuple]:
    law = linear_law if linear else partial(conditional_law, hidden=hidden)
    targets = frame.located(targets)
    laws = over_draws(model, lambda p: law(model, frame, series, targets, p), shared, varying)
    return laws, (*laws.moments(), laws.noise(model))


class _Member:
    """One fit of a stack, ready to give its laws at any slice of the points."""

    def __init__(
        self,
        fit: Fit,
        weight: float,
        sites: Sites,
        linear: bool,
        level_law: LevelLaw,
        times: np.ndarray | None,
        recent: Data | None,
    ) -> None:
        self.fit, self.weight, self.linear = fit, weight, linear
        self.targets = targets_of(fit, sites, times=times)
        self.series = with_stations(series_of(fit, times, recent), self.targets)
        self.recent = recent and recent_constants(fit, recent)
        most = COMPONENTS if len(fit.data.sites) <= _MANY_SITES else COMPONENTS // 8
        budget = 2 * max(most // 20, 8, round(most * weight / 2))  # draws may come in pairs
        self.shared, self.varying = fit.thinned(affordable_draws(fit, budget), bootstrap=True)
        if linear:
            self.varying.pop("latent", None)
        self.draws = max((len(values) for values in self.varying.values()), default=1)
        self.uncertain = not linear and fit.model.has_local_effects
        self.each = math.ceil(budget / self.draws) if self.uncertain else 1
        if fit.level_freedom:
            self.each = max(self.each, math.ceil(LEVEL_NODES / self.draws))
        if fit.levels is not None:
            site, counts = (
                np.asarray(self.targets.site),
                np.sum(~np.isnan(fit.data.values), axis=0),
            )
            mean, variance = level_law(fit, sites)
            self.levels = Levels(
                np.where(site >= 0, fit.levels[site], mean),
                np.where(site >= 0, 0, variance),
                np.where(site >= 0, 1 / counts[site], -1 / len(fit.data.values)),
            )

    def laws(
        self, index: np.ndarray, progress: Progress
    ) -> tuple[Law, np.ndarray, np.ndarray, np.ndarray]:
        """Return each draw's law, mean, variance without noise, and noise variance."""
        fit = self.fit
        law, (mean, variance, noise) = self._on_every_core(index, progress)
        if fit.levels is not None:
            levels = Levels(*(column[index] for column in self.levels))
            law, extra = levels.added_to(law, variance + noise)
            mean, variance = mean + levels.mean, variance + extra
        if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
            raise FitError(
                "the covariance could not be factorised for prediction, or the variance overflows "
                "at these points; add a nugget and refit"
            )
        return law, mean, variance, noise

    def _on_every_core(self, index: np.ndarray, progress: Progress) -> Any:
        """A local solver takes strips of the points, one a thread. A strip is long enough to
        outweigh the work that each does on all the sites."""
        size = max(_STRIP, len(self.fit.data.sites) // (6 if self.fit.model.on_lattice else 64))
        if not self.fit.model.solver.local or len(index) <= size:
            found = self._strip(index)
            progress.advance(len(index))
            return found
        order = np.argsort(self.targets.coords[index, 0], stable=True)
        strips = index[order].take(np.arange(len(index) + -len(index) % size), mode="clip")
        parts = in_threads(self._strip, [*strips.reshape(-1, size)], lambda: progress.advance(size))
        back = np.argsort(order)
        return jax.tree.map(lambda *a: np.concatenate(a, axis=-1)[..., back], *parts)

    def _strip(self, index: np.ndarray) -> Any:
        fit, count = self.fit, len(index)
        index = index if count > _STRIP else np.resize(index, bucket(count))
        targets = jax.tree.map(lambda a: a[index], self.targets)
        frame, draws = fit.frame_for(targets), (self.shared, self.varying)
        frame = frame.with_constants(**self.recent or {})
        extra = None if self.linear else extra_sites(fit.model, frame)
        if extra is not None and self.draws < _FEW_DRAWS and self.varying:  # as for the sites
            picked = np.arange(self.draws + -self.draws % (_FEW_DRAWS // 2)) % self.draws
            draws = self.shared, {name: values[picked] for name, values in self.varying.items()}
        frame, series, draws, hidden = with_extra_sites(extra, frame, self.series, draws)
        with on_host(fit.model.solver.order(fit.data)):
            model = fit.model.shared()
            found = jax.device_get(
                _laws(model, self.linear, frame, series, targets, *draws, hidden)
            )
        return jax.tree.map(lambda a: a[: self.draws, ..., :count], found)


class Laws:
    """Yields each member's laws for one chunk of the places after another, with their positions.

    The chunks are of one size, so that there is one compilation. Small results are kept.
    """

    def __init__(
        self,
        fit: Fit,
        sites: Sites,
        linear: bool,
        level_law: LevelLaw,
        times: np.ndarray | None,
        recent: Data | None,
    ) -> None:
        self.members = [
            _Member(member, weight, sites, linear, level_law, times, recent)
            for weight, member in fit.members
        ]
        series, n = self.members[0].series, len(fit.data.sites)
        # Each new time reads the gaps of the times on either side, and of those that follow them.
        gaps = series.missing.shape[1] * (1 if series.asked is None else 4)
        a_point = len(series.rows) * (sum(m.draws * m.each for m in self.members) + gaps)
        local = all(member.model.solver.local for _, member in fit.members)
        most = max(1, min(_CHUNK_VALUES // a_point, 2**20 if local else max(2**23 // n, 3 * n)))
        self._count = len(sites)
        self._chunk = math.ceil(len(sites) / math.ceil(len(sites) / most))
        self._kept: dict[int, list[tuple]] = {}
        self._keeps = self._chunk == len(sites) or a_point * len(sites) <= _CHUNK_VALUES

    def __iter__(self) -> Iterator[tuple[list[tuple], np.ndarray]]:
        starts = range(0, self._count, self._chunk)
        progress = Progress("predicting", len(starts) * self._chunk * len(self.members))
        for start in starts:
            index = np.minimum(np.arange(start, start + self._chunk), self._count - 1)
            laws = self._kept.get(start) or [m.laws(index, progress) for m in self.members]
            if self._keeps:
                self._kept[start] = laws
            yield laws, index


class RowLaws:
    """Does as `Laws`, for places that each have their own time; see `rows.py`."""

    def __init__(self, fit: Fit, rows: Sites, linear: bool, level_law: LevelLaw) -> None:
        self._fit, self._rows = fit, rows
        self._linear, self._level_law = linear, level_law
        self._tables = in_tables(fit, rows)
        self._first = self._laid_out(self._tables[0])
        self.members = self._first[1].members
        self._kept: list[tuple[list[tuple], np.ndarray]] = []
        self._keeps = len(rows) * sum(m.draws for m in self.members) <= _CHUNK_VALUES

    def __iter__(self) -> Iterator[tuple[list[tuple], np.ndarray]]:
        if self._keeps and not self._kept:
            self._kept = list(self._chunks())
        return iter(self._kept) if self._keeps else self._chunks()

    def _laid_out(self, rows: np.ndarray) -> tuple[Cells, Laws]:
        cells = as_cells(self._fit, self._rows.select(rows))
        return cells, Laws(
            self._fit, cells.places, self._linear, self._level_law, cells.times, None
        )

    def _chunks(self) -> Iterator[tuple[list[tuple], np.ndarray]]:
        for number, rows in enumerate(self._tables):
            cells, table = self._laid_out(rows) if number else self._first
            for laws, places in table:
                here = (cells.place >= places[0]) & (cells.place <= places[-1])
                at_cells = partial(_at_cells, cells.time[here], cells.place[here] - places[0])
                yield jax.tree.map(at_cells, laws), rows[here]


def _at_cells(time: np.ndarray, place: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Pick some cells, as one time, from an array of draws by places, or by times by places."""
    if array.ndim == 2:
        return array[:, place]
    return array[:, time if array.shape[1] > 1 else 0, place][:, None]
