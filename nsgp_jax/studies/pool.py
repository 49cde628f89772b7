"""Long-lived worker processes, started afresh and tied to this one by their pipes.

The standard library's pools do not fit: they cannot choose a worker for a call, set its
environment, or survive its death, and they import the user's script again in each worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nsgp_jax.runtime import single_thread_environment
from nsgp_jax.studies.watchdog import watched

# Ctrl-C reaches the whole process group; the parent alone should act on it.
_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from nsgp_jax.studies.worker import serve; serve()"
)


class Death(NamedTuple):
    """The answer of a worker that ended before it could give one. `hung` says why we ended it."""

    code: int
    hung: str = ""

    def __str__(self) -> str:
        if self.hung:
            return self.hung
        return f"killed by signal {-self.code}" if self.code < 0 else f"exit code {self.code}"


def worker_environment(beside: Path) -> dict[str, str]:
    """Return a worker's extra variables: one thread, this process's imports, then `beside`."""
    path = dict.fromkeys(os.path.abspath(entry) for entry in [*sys.path, str(beside)])
    return single_thread_environment() | {"PYTHONPATH": os.pathsep.join(path)}


class Pool:
    """Numbered workers for one task. Each starts at its first call, and again after a death.

    A worker is killed if a call lasts `minutes`, or without that limit, if it has long been idle.
    """

    def __init__(self, task: str, environment: dict[str, str], minutes: float | None) -> None:
        self.task, self.environment, self.minutes = task, environment, minutes
        self.usage: dict[int, dict[str, Any]] = {}
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._started: dict[int, float] = {}
        self._answers: queue.SimpleQueue[tuple[int, Any, Any]] = queue.SimpleQueue()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End every worker, busy or not."""
        for process in self._processes.values():
            process.kill()
        while self._processes:
            _close(self._processes.popitem()[1])

    def call(self, worker: int, function: Callable[..., Any], *arguments: Any) -> None:
        """Start `function(task, *arguments)` in an idle worker."""
        if worker not in self._processes:
            self._processes[worker] = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | self.environment,
            )
        self._started[worker] = time.monotonic()
        request = pickle.dumps((self.task, function, arguments))
        process = self._processes[worker]
        threading.Thread(target=self._ask, args=(worker, process, request), daemon=True).start()

    def wait(self) -> tuple[int, Any, float]:
        """Return the next worker to finish, its answer or Death, and the seconds it took."""
        worker, answer, usage = self._answers.get()
        if isinstance(answer, Death):
            _close(self._processes.pop(worker))
        else:
            self.usage[self._processes[worker].pid] = usage
        if isinstance(answer, Exception):
            raise answer
        return worker, answer, time.monotonic() - self._started[worker]

    def _ask(self, worker: int, process: "subprocess.Popen[bytes]", request: bytes) -> None:
        assert process.stdin is not None
        assert process.stdout is not None
        with watched(process, self.minutes) as hung:
            try:
                process.stdin.write(request)
                process.stdin.flush()
                answer, usage = pickle.load(process.stdout)
            except Exception:  # However the exchange broke, the caller must hear of it.
                with suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=5)
                process.kill()
                answer, usage = Death(process.wait(), *hung), None
        self._answers.put((worker, answer, usage))


def _close(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:
        process.kill()
