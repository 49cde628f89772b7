"""The statistics in a study's tables. A failed fit is counted, and kept if its value is finite."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsgp_jax.errors import InputError, listing
from nsgp_jax.studies.config import Cell, Config
from nsgp_jax.studies.schema import describe, is_number, suggestion
from nsgp_jax.studies.table_specs import FIVE_NUMBERS, Line, TableSpec

Values = NDArray[np.float64]
RESAMPLES = 10_000
Z95 = 1.959963984540054
_FEW_FAILURES = 0.03


class Outcomes(NamedTuple):
    """One method's results in one cell, in the order of the replicates."""

    status: NDArray[np.object_]
    metrics: dict[str, Values]


@dataclass(frozen=True)
class Entry:
    """A line of a table, with the finite values behind its statistics."""

    line: Line
    values: Values
    statistics: dict[str, float]
    published: dict[str, float]


Results = Mapping[tuple[int, str], Outcomes]
Table = tuple[TableSpec, list[Entry]]


def summarise(config: Config, results: Results) -> list[Table]:
    """Work out the study's tables; if it declares none, one table of every metric."""
    return [
        (spec, [_entry(spec, line, config.cells[line.cell], results) for line in spec.lines])
        for spec in config.tables or _every_metric(results)
    ]


def failures(config: Config, results: Results) -> str:
    """Return a warning if more than a few of a method's fits failed in some cell, and else ""."""
    failed = {key: int(np.sum(outcomes.status != "ok")) for key, outcomes in results.items()}
    many = [key for key, count in failed.items() if count > _FEW_FAILURES * config.replicates]
    if not many:
        return ""
    statuses = Counter(status for outcomes in results.values() for status in outcomes.status)
    total = statuses.total()
    kinds = listing(f"{count} {name}" for name, count in statuses.most_common() if name != "ok")
    cell, method = worst = max(many, key=failed.__getitem__)
    settings = config.cells[cell].settings
    where = f" in {describe(settings)}" if settings else ""
    return (
        f"{total - statuses['ok']} of {total} fits failed ({kinds}). The most were those of "
        f"{method}{where}: {failed[worst]} of {config.replicates}. The tables keep a failed fit's "
        "values if they are finite, so read those lines with care."
    )


def median_interval(values: Values) -> tuple[float, float]:
    """Return the 95% percentile-bootstrap interval of the median.

    A resample's median depends only on its middle order statistics, and those of uniform draws
    have beta distributions. Drawing them directly makes the cost independent of the sample size.
    """
    n, middle = len(values), (len(values) + 1) // 2
    if n < 2:
        return math.nan, math.nan
    random = np.random.default_rng(0)
    low = random.beta(middle, n - middle + 1, RESAMPLES)
    high = low if n % 2 else low + (1 - low) * random.beta(1, n - middle, RESAMPLES)
    ranks = np.minimum(n * np.stack([low, high]), n - 1).astype(int)
    lower, upper = np.quantile(np.sort(values)[ranks].mean(axis=0), [0.025, 0.975])
    return float(lower), float(upper)


def is_binary(values: Values) -> bool:
    """Say whether every value is 0 or 1."""
    return bool(np.isin(values, (0, 1)).all())


def _every_metric(results: Results) -> list[TableSpec]:
    lines = tuple(
        Line(cell, method, metric)
        for (cell, method), outcomes in results.items()
        for metric, values in outcomes.metrics.items()
        if not np.isnan(values).all()
    )
    return [TableSpec("estimates", "Every metric", lines)] if lines else []


def _entry(spec: TableSpec, line: Line, cell: Cell, results: Results) -> Entry:
    parts = [results[line.cell, method] for method in line.method.split("/")]
    failed = np.any([part.status != "ok" for part in parts], axis=0)
    if line.metric not in parts[0].metrics and not failed.all():
        raise InputError(
            f"the table {spec.title!r} needs {line.metric!r}, which the task does not report "
            f"({suggestion(line.metric, parts[0].metrics)}). The replicates are saved: mend the "
            "table and run the same command again"
        )
    columns = np.array([p.metrics.get(line.metric, np.full(len(failed), np.nan)) for p in parts])
    with np.errstate(all="ignore"):
        values = columns[0] / columns[1] if spec.kind == "ratios" else columns[0]
        values = values[np.isfinite(values) & np.isfinite(columns).all(axis=0)]
        compute = {"estimates": _moments, "ratios": _five_numbers, "shares": _share}[spec.kind]
        statistics = compute(values if len(values) else np.array([np.nan]))
    if spec.kind != "ratios" and (truth := _truth(spec, line.metric, cell)) is not None:
        statistics = {"truth": truth} | statistics
    counts = {
        "replicates": len(failed),
        "failed": int(failed.sum()),
        "nonfinite": len(failed) - len(values),
    }
    return Entry(line, values, statistics | counts, spec.published.get(line, {}))


def _truth(spec: TableSpec, metric: str, cell: Cell) -> float | None:
    """Take the table's own figure, or for "x_hat" the value of x that made the data."""
    if metric in spec.truth:
        return spec.truth[metric]
    value = (cell.generator | cell.settings).get(metric.removesuffix("_hat"))
    return value if metric.endswith("_hat") and is_number(value) else None


def _moments(values: Values) -> dict[str, float]:
    sd = float(values.std(ddof=1)) if len(values) > 1 else math.nan
    return {"mean": float(values.mean()), "sd": sd, "median": float(np.median(values))}


def _five_numbers(values: Values) -> dict[str, float]:
    numbers = np.quantile(values, [0, 0.25, 0.5, 0.75, 1]).tolist()
    lower, upper = median_interval(values)
    return dict(zip(FIVE_NUMBERS, numbers, strict=True)) | {"lower": lower, "upper": upper}


def _share(values: Values) -> dict[str, float]:
    """Give a mean with Wilson's interval for zeros and ones, or else the normal interval."""
    n, moments = len(values), _moments(values)
    mean, error = moments["mean"], moments["sd"] / math.sqrt(n)
    centre, half = mean, Z95 * error
    if is_binary(values):
        weight = Z95**2 / n
        centre = (mean + weight / 2) / (1 + weight)
        half = Z95 * math.sqrt((mean * (1 - mean) + weight / 4) / n) / (1 + weight)
    bounds = np.array([centre - half, centre + half])
    if ((values >= 0) & (values <= 1)).all():
        bounds = bounds.round(15).clip(0, 1)
    return {"mean": mean, "se": error, "lower": float(bounds[0]), "upper": float(bounds[1])}
