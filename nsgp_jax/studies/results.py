"""A finished study: writing its outputs, and reading them back."""

import logging
import math
import os
import textwrap
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nsgp_jax.errors import InputError
from nsgp_jax.report.page import write_page
from nsgp_jax.report.study import study_blocks
from nsgp_jax.studies import layout, provenance, sheets
from nsgp_jax.studies.config import Config
from nsgp_jax.studies.store import Store, read_record
from nsgp_jax.studies.summary import failures, summarise

if TYPE_CHECKING:
    import pandas as pd

REPLICATES = "replicates.csv"

logger = logging.getLogger(__name__)


class Study:
    """A finished study, from `run_study` or `load_study`. Printing it shows its tables.

    `folder` is where it lies and `record` is its study.json. `replicates` and `summary` are
    its two CSV files as data frames.
    """

    def __init__(self, folder: Path, record: dict[str, Any], config: Config) -> None:
        self.folder, self.record, self._config = folder, record, config
        self._results = sheets.read_replicates(folder / REPLICATES, config)
        self._tables = summarise(config, self._results)
        self._failures = failures(config, self._results)
        self._sections = layout.sections(config, self._results, self._tables)

    @cached_property
    def replicates(self) -> "pd.DataFrame":
        """A row for each cell, replicate and method."""
        import pandas as pd

        names, frames = self._config.setting_names, []
        for (cell, method), (status, metrics) in self._results.items():
            settings = self._config.cells[cell].settings
            columns = {name: settings.get(name, math.nan) for name in names}
            columns |= {"replicate": range(len(status)), "method": method, "status": list(status)}
            order = pd.RangeIndex(len(status)) + cell * len(status)
            frames.append(pd.DataFrame(columns | metrics, index=order))
        return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """A row for each statistic in the study's tables, beside its published figure."""
        import pandas as pd

        rows = sheets.summary_rows(self._config, self._tables)
        return pd.DataFrame(rows, columns=sheets.summary_columns(self._config))

    def __str__(self) -> str:
        parts = [self._config.title]
        if self._failures:
            parts.append(textwrap.fill(f"Warning: {self._failures}", layout.WIDTH))
        parts += map(layout.as_text, self._sections)
        if mixture := provenance.mixture(self.record["runs"]):
            parts.append(textwrap.fill(mixture, layout.WIDTH))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return f"<Study {self._config.title!r} in {self.folder}>"


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read the study that `run_study` or `nsgp study` wrote in a folder.

    Args:
        folder: The study's `out`.

    Returns:
        A `Study`, as from `run_study`.

    Raises:
        InputError: The folder holds no study, or one that is unfinished or was changed.

    Example:
        >>> study = ns.run_study("sim-screen", out="screen", replicates=2, jobs=1)
        >>> ns.load_study("screen").summary.equals(study.summary)
        True
    """
    folder = Path(folder).expanduser()
    record, config = read_record(folder)
    if not record["complete"]:
        raise InputError(f"the study in {folder} is not finished; run it again to complete it")
    path = folder / REPLICATES
    if not path.is_file() or sheets.checksum(path) != record.get("replicates_sha256"):
        raise InputError(f"{path} is missing or was changed; run the study again to rewrite it")
    provenance.warn_if_stale(
        folder, record["runs"], {provenance.OUR_SOURCE: provenance.our_source()}
    )
    if mixture := provenance.mixture(record["runs"]):
        logger.warning("%s", mixture)
    return Study(folder, record, config)


def write_results(store: Store) -> Study:
    """Write every output from the chunks, and only then mark the study as complete."""
    folder, config = store.folder, store.config
    sheets.write_replicates(folder / REPLICATES, config, store.chunks)
    study = Study(folder, {}, config)
    sheets.write_summary(folder / "summary.csv", config, study._tables)
    blocks = study_blocks(study._sections, _facts(store), config.document, study._failures)
    write_page(folder / "report.html", config.title, blocks)
    (folder / "error.log").unlink(missing_ok=True)
    study.record = store.write_record(sheets.checksum(folder / REPLICATES))
    return study


def _facts(store: Store) -> dict[str, str]:
    config = store.config
    facts = {
        "Size": f"{len(config.cells)} cells x {config.replicates} replicates",
        "Seed": str(config.seed),
    }
    for number, run in enumerate(store.runs, 1):
        seconds = run["wall_seconds"]
        peaks = [w["peak_memory_mb"] for w in run["workers"] if w["peak_memory_mb"]]
        parts = [
            run["started"],
            f"{run['executor']} executor",
            run["device"],
            f"batch {run['batch']}, jobs {run['jobs']}",
            "cut short" if seconds is None else f"{seconds:.1f} s",
            f"at most {max(peaks)} MB a worker" if peaks else None,
        ]
        facts[f"Run {number}"] = "; ".join(filter(None, parts))
    if store.runs:
        facts["Versions"] = ", ".join(map(" ".join, store.runs[-1]["versions"].items()))
    if mixture := provenance.mixture(store.runs):
        facts["Warning"] = mixture
    return facts
