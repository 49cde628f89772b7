"""A small study of the toy task."""

import shutil
from pathlib import Path

import pytest

from nsgp_jax.studies import run_study

STUDY = """
title = "Toy <study>"
task = "toy_task:task"
replicates = 10
chunk = 3

[generator]
scale = 2

[grid]
n = [2, 4]

[methods.slow]
[methods.fast]

[[tables]]
kind = "ratios"
source = "Someone (2000), Table 1"
ratios = ["slow/fast"]
metrics = ["mspe"]
published = [{ where = { n = 4 }, five = [1, 2, 3.25, 4, 5] }]
"""


class Toy:
    """The study's file and task in a folder of their own, with a record of the task's calls."""

    def __init__(self, folder):
        self.folder, self.out, self.file = folder, folder / "out", folder / "toy.toml"
        self.file.write_text(STUDY)
        shutil.copy(Path(__file__).with_name("toy_task.py"), folder)

    def run(self, **options):
        return run_study(self.file, **{"out": self.out, "jobs": 1} | options)

    def edit(self, old, new):
        assert old in self.file.read_text()
        self.file.write_text(self.file.read_text().replace(old, new))

    def order(self, name):
        (self.folder / name).touch()
        return self.folder / name

    def calls(self):
        path = self.folder / "calls"
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []

    def computed(self):
        return sorted(int(replicate) for call in self.calls() for replicate in call[3:])

    def csv(self):
        return (self.out / "replicates.csv").read_bytes()


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The study run once, undisturbed, by one worker. Tests only read it."""
    toy = Toy(tmp_path_factory.mktemp("finished"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TOY_ORDERS", str(toy.folder))
        toy.study = toy.run()
    return toy


@pytest.fixture
def toy(finished, tmp_path, monkeypatch):
    """The study, not yet run. It draws no figures, which would take most of a test's time."""
    monkeypatch.setenv("TOY_ORDERS", str(tmp_path))
    monkeypatch.setattr("nsgp_jax.studies.results.study_blocks", lambda *_: [])
    return Toy(tmp_path)


@pytest.fixture
def again(toy, finished):
    """The study with a copy of the finished folder."""
    shutil.copytree(finished.out, toy.out)
    return toy
