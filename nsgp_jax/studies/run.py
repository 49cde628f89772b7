"""Run a study from its file to its results."""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

from nsgp_jax.errors import FitError, InputError, check_choice
from nsgp_jax.runtime import Batch, available_cores
from nsgp_jax.studies import provenance, slurm
from nsgp_jax.studies.chunks import Chunk
from nsgp_jax.studies.config import find_config, read_config
from nsgp_jax.studies.local import inspect_cells, run_locally
from nsgp_jax.studies.pool import Pool, worker_environment
from nsgp_jax.studies.progress import show_progress
from nsgp_jax.studies.results import Study, write_results
from nsgp_jax.studies.schedule import split
from nsgp_jax.studies.schema import as_integer
from nsgp_jax.studies.store import Store, check_folder, open_store
from nsgp_jax.studies.worker import Inspection

Executor = Literal["local", "slurm"]
logger = logging.getLogger(__name__)


def run_study(
    study: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str],
    replicates: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    batch: Batch = "auto",
    executor: Executor = "local",
    name_or_path: str | os.PathLike[str] | None = None,
) -> Study:
    """Run a bundled study or a TOML file, and write its results in a folder.

    Args:
        study: The name of a bundled study, or the path of a TOML file.
        out: The folder. Replicates that it already holds are reused.
        replicates: Their number in each cell, in place of the file's.
        seed: In place of the file's.
        jobs: The worker processes, by default one a core; or the elements of the job array.
        batch: "map", "vmap", or "auto": map on a CPU and vmap on an accelerator.
        executor: "local" or "slurm".
        name_or_path: Another name for `study`.

    Returns:
        A `Study`, with the data frames `replicates` and `summary`. Printing it shows its tables.

    Raises:
        InputError: The study or an option is not valid, or `out` holds something else.
        FitError: The run could not finish. What it had computed is kept.

    Example:
        >>> study = ns.run_study("sim-screen", out="screen", replicates=2, jobs=1)
        >>> study.replicates["replicate"].unique().tolist()
        [0, 1]
    """
    given = [name for name in (study, name_or_path) if name is not None]
    if len(given) != 1:
        raise InputError("name one study or TOML file, as study= or as name_or_path= but not both")
    check_choice("batch", batch, Batch)
    check_choice("executor", executor, Executor)
    if jobs is not None:
        jobs = as_integer(jobs, "jobs", 1)
    path, folder = find_config(given[0]), Path(out).expanduser()
    config = read_config(path, replicates=replicates, seed=seed)
    resuming = check_folder(folder, config) is not None
    environment = worker_environment(beside=path.parent)
    if executor == "slurm":
        slurm.check_available()
        slurm.check_path(folder)
        if batch == "auto":
            batch = "vmap" if config.slurm["gpus"] else "map"
    # The machine that submits to a cluster only checks the cells, which needs no accelerator.
    here = environment | ({"JAX_PLATFORMS": "cpu"} if executor == "slurm" else {})
    started, versions = time.monotonic(), partial(provenance.versions, config.task, path.parent)
    at_start = versions()
    with _advice_on_failure(folder), Pool(config.task, here, config.timeout_minutes) as pool:
        # A new study is checked before it claims its folder, so a mistake leaves nothing behind.
        inspection = None if resuming else inspect_cells(pool, config)
        with open_store(folder, config) as store:
            gaps = store.missing()
            if store.chunks.listed():
                provenance.warn_if_stale(folder, store.runs, at_start)
            if gaps:
                inspection = inspection or inspect_cells(pool, config)
                with _recorded(store, executor, started, at_start, versions) as run:
                    if executor == "slurm":
                        _on_cluster(store, gaps, inspection, environment, jobs, batch, run)
                    else:
                        _on_this_machine(store, gaps, inspection, pool, jobs, batch, run)
            else:
                logger.info("%s already holds every replicate; nothing to compute", folder)
            pool.close()
            if mixture := provenance.mixture(store.runs):
                logger.warning("%s", mixture)
            return write_results(store)


def _on_this_machine(
    store: Store,
    gaps: list[Chunk],
    inspection: Inspection,
    pool: Pool,
    jobs: int | None,
    batch: str,
    run: dict[str, Any],
) -> None:
    if batch == "auto":
        batch = "map" if inspection.platform == "cpu" else "vmap"
    if batch == "vmap" or inspection.platform != "cpu":
        if jobs is not None and jobs > 1:
            logger.info("using one worker: vmap and accelerators need a single process")
        jobs = 1
    chunks = split(gaps, store.config, batch)
    jobs = min(jobs or available_cores(), len(chunks))
    run |= {"batch": batch, "jobs": jobs, "device": inspection.device}
    if all(earlier.get("executor") == "local" for earlier in store.runs):  # Jobs may outlive a run.
        store.forget_fruitless_runs()
    done, total = _announce(store, gaps, run)
    try:
        with show_progress(done, total) as advance:
            run_locally(
                pool, store, chunks, inspection.shapes, jobs=jobs, batch=batch, advance=advance
            )
    finally:
        run["workers"] = list(pool.usage.values())


def _on_cluster(
    store: Store,
    gaps: list[Chunk],
    inspection: Inspection,
    environment: dict[str, str],
    jobs: int | None,
    batch: str,
    run: dict[str, Any],
) -> None:
    jobs = jobs or store.config.slurm.get("jobs") or len({gap.cell for gap in gaps})
    jobs = min(jobs, len(split(gaps, store.config, batch)))
    if jobs > (most := slurm.largest_array()):
        logger.info("using %d jobs, not %d: the cluster allows no larger array", most, jobs)
        jobs = most
    run |= {"batch": batch, "jobs": jobs}
    done, total = _announce(store, gaps, run)
    with show_progress(done, total) as advance:
        run["workers"] = slurm.run_on_cluster(
            store, inspection.shapes, environment, jobs=jobs, batch=batch, advance=advance
        )
    run["device"] = ", ".join(sorted({worker.pop("device") for worker in run["workers"]})) or None


def _announce(store: Store, gaps: list[Chunk], run: dict[str, Any]) -> tuple[int, int]:
    """Record the run and say what it will do. Return the replicates done and in all."""
    config = store.config
    total = len(config.cells) * config.replicates
    done = total - sum(gap.size for gap in gaps)
    store.write_record()
    logger.info(
        "%s: %d cells x %d replicates, seed %d; %s, batch %s, jobs %d",
        *(config.title, len(config.cells), config.replicates, config.seed),
        *(run["device"] or run["executor"], run["batch"], run["jobs"]),
    )
    if done:
        logger.info("reusing %d of %d replicates from %s", done, total, store.folder)
    return done, total


@contextmanager
def _recorded(
    store: Store,
    executor: Executor,
    started: float,
    at_start: dict[str, str],
    versions: Callable[[], dict[str, str]],
) -> Iterator[dict[str, Any]]:
    """Add this run to the folder's record. One that is cut short has no wall time."""
    run: dict[str, Any] = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": at_start,
        "executor": executor,
        **dict.fromkeys(("batch", "jobs", "device", "wall_seconds")),
        "workers": [],
    }
    store.runs.append(run)
    yield run
    run["versions"] = provenance.spanning(at_start, versions())
    run["wall_seconds"] = round(time.monotonic() - started, 2)
    store.write_record()


@contextmanager
def _advice_on_failure(folder: Path) -> Iterator[None]:
    """Say how to go on after a full disk, and keep the traceback of a task that raised."""
    try:
        yield
    except FitError as error:
        if hasattr(error, "__notes__") and (folder / "study.json").exists():
            (folder / "error.log").write_text("".join(error.__notes__), encoding="utf-8")
            raise FitError(f"{error}; the traceback is in {folder / 'error.log'}") from error
        raise
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"{error.strerror}. Finished chunks are kept: make room, then run the same "
            "command again",
        ) from error
