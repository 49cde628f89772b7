"""replicates.csv and summary.csv."""

import csv
import hashlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nsgp_jax.atomic import atomic_path
from nsgp_jax.errors import InputError
from nsgp_jax.studies.chunks import ChunkStore
from nsgp_jax.studies.config import Config
from nsgp_jax.studies.summary import Outcomes, Results, Table

LABELS = ("replicate", "method", "status")


def write_replicates(path: Path, config: Config, chunks: ChunkStore) -> None:
    """Write a row for each cell, replicate and method, holding one chunk in memory at a time."""
    extent, settings = (len(config.cells), config.replicates), config.setting_names
    columns = dict.fromkeys(LABELS)
    for _, row in chunks.rows(*extent):
        columns.update(dict.fromkeys(row))
    if clashes := [name for name in settings if name in columns]:
        raise InputError(f"{clashes[0]!r} is both a setting and a metric; rename one of them")
    rows = (
        [*map(config.cells[cell].settings.get, settings), *map(row.get, columns)]
        for cell, row in chunks.rows(*extent)
    )
    _write(path, [*settings, *columns], rows)


def read_replicates(path: Path, config: Config) -> Results:
    """Read back what `write_replicates` wrote, by cell and method."""
    results = {}
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file)
        first = len(config.setting_names) + len(LABELS)
        metrics = next(rows)[first:]
        for index, cell in enumerate(config.cells):
            status = np.empty((config.replicates, len(cell.methods)), dtype=object)
            values = np.empty((*status.shape, len(metrics)))
            for place in np.ndindex(status.shape):
                row = next(rows)
                status[place] = row[first - 1]
                values[place] = [float(field or "nan") for field in row[first:]]
            for column, method in enumerate(cell.methods):
                by_metric = dict(zip(metrics, values[:, column].T, strict=True))
                results[index, method] = Outcomes(status[:, column], by_metric)
    return results


def summary_columns(config: Config) -> list[str]:
    """Name the columns of summary.csv."""
    return ["table", *config.setting_names, "method", "metric", "statistic", "value", "published"]


def summary_rows(config: Config, tables: Iterable[Table]) -> Iterator[list[Any]]:
    """Yield a row for each statistic of each line of each table."""
    names = config.setting_names
    for spec, entries in tables:
        for entry in entries:
            cell, method, metric = entry.line
            labels = [spec.title, *map(config.cells[cell].settings.get, names), method, metric]
            for statistic, value in entry.statistics.items():
                yield [*labels, statistic, value, entry.published.get(statistic, math.nan)]


def write_summary(path: Path, config: Config, tables: Iterable[Table]) -> None:
    """Write summary.csv."""
    _write(path, summary_columns(config), summary_rows(config, tables))


def checksum(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(path: Path, header: list[str], rows: Iterable[list[Any]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_field, row) for row in rows)


def _field(value: Any) -> Any:
    """Leave NaN blank, and keep a spreadsheet from taking text for a formula."""
    if isinstance(value, str):
        value = value.replace("\r", " ")
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return None if isinstance(value, float) and math.isnan(value) else value
