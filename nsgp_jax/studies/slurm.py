"""Run a study's chunks as a SLURM job array, through submitit.

Jobs save their own chunks, so the work outlives the process that submitted it.
"""

import getpass
import hashlib
import importlib.util
import logging
import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nsgp_jax.errors import FitError, InputError
from nsgp_jax.studies import worker
from nsgp_jax.studies.chunks import Chunk, ChunkStore
from nsgp_jax.studies.config import SLURM_TEXTS, Cell
from nsgp_jax.studies.pool import Death, Pool
from nsgp_jax.studies.schedule import split
from nsgp_jax.studies.store import Store

FRUITLESS_ROUNDS = 2
LONGEST_POLL_SECONDS = 30.0
QUEUE_FAILURES = 10
DEFAULT_MAX_ARRAY_SIZE = 1001

Share = list[tuple[Cell, Chunk]]

logger = logging.getLogger(__name__)


def check_available() -> None:
    """Refuse to start without submitit or without SLURM's commands."""
    if importlib.util.find_spec("submitit") is None:
        raise InputError("the slurm executor needs submitit: pip install submitit")
    for command in ("sbatch", "srun", "squeue", "scancel"):
        if shutil.which(command) is None:
            raise InputError(
                f"SLURM's {command} is not on the PATH; run this on a cluster's login node, "
                "or use the local executor"
            )


def check_path(folder: Path) -> None:
    """Refuse a folder whose path submitit or SLURM would rewrite, with no way to escape it."""
    if found := re.search(r"%[jtaA]|[\\\n]", str(folder.absolute())):
        raise InputError(
            f"SLURM's jobs cannot use {folder.absolute()}: they would read {found[0]!r} in its "
            "path as a pattern. Choose another folder, or give a symbolic link to this one"
        )


def run_share(
    task: str, share: Share, batch: str, chunks: ChunkStore, minutes: float | None
) -> Any:
    """Be one element of the array. Return its usage, its task's error, or how its worker died.

    The task runs in a worker, which can be ended if it hangs. That also keeps the task from
    catching what submitit raises here at SLURM's time-out signal, which is no fault of the task.
    """
    with Pool(task, {}, minutes) as pool:
        try:
            for cell, chunk in share:
                if chunks.read(chunk) is not None:  # SLURM has requeued this job.
                    continue
                pool.call(0, worker.run_chunk, cell, chunk, batch)
                if isinstance(rows := pool.wait()[1], Death):
                    return f"a worker died ({rows}) on {chunk.describe(cell.settings)}"
                chunks.write(chunk, rows)
            pool.call(0, worker.device_name)
            if isinstance(device := pool.wait()[1], Death):
                return f"a worker died ({device}) after its last chunk"
        except (InputError, FitError) as error:
            return error
        return pool.usage.popitem()[1] | {"device": device}


class Cluster:
    """One folder's jobs. They share a name, by which a later run can find them."""

    def __init__(self, store: Store, environment: dict[str, str]) -> None:
        self.logs = store.folder.absolute() / "slurm"
        self.options = store.config.slurm
        self.exports = [f"export {key}={shlex.quote(value)}" for key, value in environment.items()]
        label = f"{store.folder.resolve()} {store.chunks.fingerprint}"
        self.name = f"nsgp-{hashlib.sha256(label.encode()).hexdigest()[:12]}"
        self.elements = 1
        self._filters = [f"--name={self.name}", f"--user={getpass.getuser()}"]
        self._failures = 0

    def executor(self) -> Any:
        """Return submitit's executor, set up from the study's [slurm] table."""
        import submitit

        # These are submitit's names for the logs, but SLURM expands any % that is not doubled.
        logs = str(self.logs).replace("%", "%%") + ("/%A_%a" if self.elements > 1 else "/%j")
        executor = submitit.SlurmExecutor(self.logs)
        executor.update_parameters(
            job_name=self.name,
            time=self.options["minutes"],
            mem=f"{self.options['memory_gb']}G",
            cpus_per_task=self.options["cpus"],
            gpus_per_node=self.options["gpus"] or None,
            setup=[*self.exports, *self.options.get("setup", [])],
            # submitit ends a job this long before its limit; a chunk needs no time to wind up.
            signal_delay_s=1,
            use_srun=False,
            additional_parameters={"output": f"{logs}_0_log.out", "error": f"{logs}_0_log.err"},
            **{key: self.options.get(key) for key in SLURM_TEXTS},
        )
        return executor

    def busy(self) -> bool:
        """Say whether any job is queued or running.

        This asks squeue. submitit asks sacct, which on a cluster without accounting never
        reports that a killed job has ended. Without --all, hidden partitions are left out.
        """
        answer = _ask("squeue", "--all", "--noheader", "--format=%i", *self._filters)
        self._failures = self._failures + 1 if answer.returncode else 0
        if self._failures >= QUEUE_FAILURES or (answer.returncode and not self.logs.exists()):
            raise FitError(
                f"cannot reach SLURM: {answer.stderr.strip()}. Jobs already submitted keep "
                "running: run the same command again when it answers"
            )
        return bool(answer.returncode or answer.stdout.strip())

    def cancel(self) -> None:
        """Cancel this folder's jobs, or say how to."""
        answer = _ask("scancel", *self._filters)
        # scancel can exit with 0 though it failed on some of the jobs.
        if answer.returncode or "error" in answer.stderr:
            logger.warning(
                "scancel failed (%s), so jobs may still be running; to end them, run: %s",
                answer.stderr.strip() or f"exit code {answer.returncode}",
                shlex.join(answer.args),
            )


def largest_array() -> int:
    """Return how many elements the cluster allows an array, or SLURM's default if it won't say."""
    settings = _ask("scontrol", "show", "config").stdout
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", settings)
    # 0 forbids arrays, and submitit sends a lone job as a plain one.
    return max(min(map(int, limits), default=DEFAULT_MAX_ARRAY_SIZE), 1)


def _ask(*command: str) -> "subprocess.CompletedProcess[str]":
    """Run one of SLURM's commands, without the user's default filters, which would hide jobs."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=120, env=plain)
    except (subprocess.TimeoutExpired, OSError):
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer")


def share_out(chunks: Sequence[Chunk], shapes: Sequence[int], jobs: int) -> list[list[Chunk]]:
    """Deal the chunks into equal shares, keeping those of one shape together."""
    ordered = sorted(chunks, key=lambda chunk: (shapes[chunk.cell], chunk))
    count, jobs = len(ordered), min(jobs, len(ordered))
    return [ordered[count * job // jobs : count * (job + 1) // jobs] for job in range(jobs)]


def run_on_cluster(
    store: Store,
    shapes: Sequence[int],
    environment: dict[str, str],
    *,
    jobs: int,
    batch: str,
    advance: Callable[[int], None],
) -> list[dict[str, Any]]:
    """Submit what is missing until nothing is, and return the usage of the jobs that finished."""
    cluster, config = Cluster(store, environment), store.config
    usage: list[dict[str, Any]] = []
    fruitless = 0
    try:
        if cluster.busy():
            logger.info("waiting for this folder's earlier jobs, named %s", cluster.name)
            _watch(cluster, store, advance)
        store.forget_fruitless_runs()
        while gaps := store.missing():
            if fruitless == FRUITLESS_ROUNDS:
                raise FitError(
                    f"{fruitless} job arrays in a row ended without finishing a chunk; see the "
                    f"logs in {cluster.logs}. Check the free disk space, or raise minutes or "
                    "memory_gb in [slurm], then run the same command again"
                )
            shares = [
                [(config.cells[chunk.cell], chunk) for chunk in share]
                for share in share_out(split(gaps, config, batch), shapes, jobs)
            ]
            submitted = _submit(cluster, store, shares, batch)
            _watch(cluster, store, advance)
            usage += _outcomes(submitted)
            left = store.missing()
            fruitless = fruitless + 1 if left == gaps else 0
            if left:
                logger.warning("jobs ended with %d replicates to go", sum(g.size for g in left))
    except KeyboardInterrupt:
        cluster.cancel()
        raise
    return usage


def _submit(cluster: Cluster, store: Store, shares: list[Share], batch: str) -> list[Any]:
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    cluster.elements = len(shares)
    executor, config = cluster.executor(), store.config
    # This would override the script's name, by which the jobs are found.
    theirs = os.environ.pop("SBATCH_JOB_NAME", None)
    try:
        with executor.batch():
            jobs = [
                executor.submit(
                    run_share, config.task, share, batch, store.chunks, config.timeout_minutes
                )
                for share in shares
            ]
    except (FailedJobError, FailedSubmissionError) as error:
        raise InputError(
            f"SLURM refused the jobs: {' '.join(str(error).split())}. Check the study's [slurm]"
        ) from None
    finally:
        if theirs is not None:
            os.environ["SBATCH_JOB_NAME"] = theirs
    logger.info("submitted job %s; its logs are in %s", jobs[0].job_id.split("_")[0], cluster.logs)
    return jobs


def _watch(cluster: Cluster, store: Store, advance: Callable[[int], None]) -> None:
    """Report chunks as they appear, until the queue is empty. Ask less often as time passes."""
    seen, delay, busy = set(store.chunks.listed()), 0.2, True
    while busy:
        time.sleep(delay)
        delay = min(1.3 * delay, LONGEST_POLL_SECONDS)
        busy = cluster.busy()
        for chunk in set(store.chunks.listed()) - seen:
            seen.add(chunk)
            advance(chunk.size)


def _outcomes(jobs: list[Any]) -> list[dict[str, Any]]:
    """Collect what the jobs returned, raising a task's error. One cut short returns nothing."""
    from submitit.core.utils import UncompletedJobError

    usage = []
    for job in jobs:
        if not job.paths.result_pickle.exists():
            continue
        try:
            outcome = job.result()
        except (UncompletedJobError, EOFError):
            continue
        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, str):
            logger.warning("in job %s, %s", job.job_id, outcome)
        else:
            usage.append(outcome)
    return usage
