"""Stand-ins for SLURM's commands: `python fake_slurm.py STATE COMMAND ...`.

Jobs run on this machine, in a hidden partition that allows arrays of two elements.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

MAX_ARRAY_SIZE = 2
state, command, *arguments = sys.argv[1:]
queue = Path(state)


def log_path(pattern, values):
    return re.sub(r"%(\d*.)", lambda found: values.get(found[1], "?"), pattern)


def sbatch():
    script = Path(arguments[0]).read_text()
    flags = dict(shlex.split(f)[0].split("=", 1) for f in re.findall("#SBATCH --(.*)", script))
    name = os.environ.get("SBATCH_JOB_NAME", flags["job-name"])
    count = int(re.split("[-%]", flags.get("array", "0-0"))[1]) + 1
    if count > MAX_ARRAY_SIZE:
        sys.exit("sbatch: error: Batch job submission failed: Invalid job array specification")
    number = os.getpid()
    with (queue / "submitted").open("a") as submitted:
        print(count, file=submitted)
    for index in range(count):
        variables = {"SLURM_JOB_ID": str(number + index)}
        if "array" in flags:
            variables |= {"SLURM_ARRAY_JOB_ID": str(number), "SLURM_ARRAY_TASK_ID": str(index)}
        values = {"%": "%", "j": str(number + index), "A": str(number), "a": str(index)}
        entry = queue / f"{name}.{number}_{index}.job"
        entry.touch()
        with (
            open(log_path(flags["output"], values), "a") as out,
            open(log_path(flags["error"], values), "a") as err,
        ):
            words = ["sh", "-c", 'bash -c "$0"; rm "$1"', script, entry]
            subprocess.Popen(words, env=os.environ | variables, stdout=out, stderr=err)
    print("Submitted batch job", number)


def squeue():
    name = next(word for word in arguments if word.startswith("--name=")).split("=")[1]
    if "--all" in arguments and "SQUEUE_PARTITION" not in os.environ:
        print(*(entry.name.split(".")[1] for entry in queue.glob(f"{name}.*.job")))


def scontrol():
    print(f"MaxArraySize            = {MAX_ARRAY_SIZE}\nMaxJobCount             = 10000")


{"sbatch": sbatch, "squeue": squeue, "scontrol": scontrol}[command]()
