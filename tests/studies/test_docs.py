"""The examples in docs/studies.md."""

import re
import tomllib
from pathlib import Path

from nsgp_jax import run_study
from nsgp_jax.studies.config import parse_config

PAGE = (Path(__file__).parents[2] / "docs" / "studies.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_example_file_is_valid():
    config = parse_config(tomllib.loads(blocks("toml")[0]))
    assert [len(cell.methods) for cell in config.cells] == [3, 2, 3, 2]


def test_the_example_task_runs(tmp_path):
    (tmp_path / "location.py").write_text(blocks("python")[-1])
    file = tmp_path / "location.toml"
    file.write_text('task = "location:Task"\ngrid.n = [10, 100]\n[methods.mean]\n[methods.median]')
    study = run_study(file, out=tmp_path / "out", jobs=1)
    errors = study.replicates.groupby(["n", "method"]).squared_error.mean()
    assert errors[100, "mean"] < errors[100, "median"] < errors[10, "mean"]
