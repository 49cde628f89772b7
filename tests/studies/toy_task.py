"""A task with no JAX. Files in the folder that TOY_ORDERS names tell it how to misbehave."""

import math
import os
import random
import signal
import sys
import time
from pathlib import Path

from nsgp_jax.errors import InputError

task = sys.modules[__name__]


def check(cell):
    if "typo" in cell.generator:
        raise InputError("unknown key 'typo' in [generator]")


def shape(cell):
    return cell.settings["n"]


def run(cell, replicates, batch):
    orders = Path(os.environ["TOY_ORDERS"])
    with (orders / "calls").open("a") as calls:
        threads = os.environ["OPENBLAS_NUM_THREADS"]
        print(os.getpid(), threads, batch, *replicates, file=calls)
    print("chatter from the task")
    if 7 in replicates:
        misbehave(orders)
    rows = [row(cell, replicate, method) for method in cell.methods for replicate in replicates]
    return rows[1:] if (orders / "drop").exists() else rows


def misbehave(orders):
    if (orders / "die").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (orders / "die-once").exists():
        (orders / "die-once").unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    if (orders / "raise").exists():
        raise ZeroDivisionError("no luck")
    if (orders / "edit").exists():
        Path(__file__).write_text(Path(__file__).read_text() + "\n")
    if (orders / "time-out-once").exists():
        (orders / "time-out-once").unlink()
        os.kill(os.getppid(), signal.SIGUSR2)
        time.sleep(600)
    if (orders / "hang-once").exists():
        (orders / "hang-once").unlink()
        time.sleep(600)
    if (orders / "hang").exists():
        time.sleep(600)
    while (orders / "stall").exists():
        (orders / "stalled").touch()
        time.sleep(0.02)


def row(cell, replicate, method):
    draw = random.Random(f"{cell.seed} {replicate}").random()
    result = {"replicate": replicate, "method": method, "status": "ok", "mspe": draw}
    if method == "slow":
        return result | {"mspe": draw * cell.settings["n"]}
    failure = {1: {"status": "stalled"}, 2: {"status": "=nan", "mspe": math.nan}}
    return result | {"scale_hat": -draw} | failure.get(replicate, {})
