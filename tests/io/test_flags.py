"""The reader's flags, as a command receives them."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.testing import CliRunner

from nsgp_jax.cli._reading import with_reading, with_site_reading
from nsgp_jax.io.options import Options
from nsgp_jax.io.read import read_data


def command(path: Path, reading: dict[str, Any], scale: Annotated[int, typer.Option()] = 1):
    print((scale * read_data(path, **reading).values).tolist())


def invoke(decorator, *arguments):
    app = typer.Typer(rich_markup_mode=None)
    app.command()(decorator(command))
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_flags_reach_the_reader(tmp_path):
    (tmp_path / "obs.csv").write_text("a,b,value\n0,0,1\n0,1,-999\n1,1,M\n")
    flags = ["--coord-columns", "a,b", "--missing", "-999", "--missing", "M", "--scale", "2"]
    assert invoke(with_reading, tmp_path / "obs.csv", *flags) == "[[2.0]]\n"


def test_every_option_has_a_flag():
    words = invoke(with_reading, "--help").split()
    assert {f"--{field.name.replace('_', '-')}" for field in fields(Options)} <= set(words)
    assert "--sites" in words
    assert "--sites" not in invoke(with_site_reading, "--help").split()
