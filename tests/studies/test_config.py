"""Reading and checking a study's file."""

import tomllib

import pytest

from nsgp_jax.errors import InputError
from nsgp_jax.studies.config import bundled_configs, find_config, parse_config, read_config
from nsgp_jax.studies.table_specs import Line

BASE = "grid.n = [30, 60]\nmethods.gp = {}\nmethods.pbp = {}\n"
RATIOS = '[[tables]]\nkind = "ratios"\nmetrics = ["mspe"]\n'
TABLE = RATIOS + 'ratios = ["gp/pbp"]\n'


def parse(text):
    return parse_config(tomllib.loads(text))


def test_explicit_cells_are_crossed_with_the_grid_and_where_limits_a_method():
    config = parse(
        BASE + "cells = [{tau2 = 4}, {tau2 = 1}]\nmethods.bp = {rank = 3, where = {tau2 = [4]}}"
    )
    assert [tuple(cell.settings.values()) for cell in config.cells] == [
        (4, 30),
        (4, 60),
        (1, 30),
        (1, 60),
    ]
    assert config.cells[1].methods == {"gp": {}, "pbp": {}, "bp": {"rank": 3}}
    assert list(config.cells[2].methods) == ["gp", "pbp"]


def test_a_study_without_a_grid_has_one_cell():
    assert [cell.settings for cell in parse("[methods.gp]").cells] == [{}]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("replicats = 3", "unknown key 'replicats'.*did you mean 'replicates'"),
        ("replicates = 0", "at least 1"),
        ("replicates = true", "whole number"),
        ("replicates = 900000", "past the limit"),
        ("seed = -1", "seed must be"),
        ("generator.day = 2020-01-01", "generator.day"),
        ("generator.tau2 = nan", "finite"),
        ("grid.tau2 = 4", "must be a list"),
        ("grid.tau2 = [4, 4.0]", "appears twice"),
        ("grid.tau2 = [[1, 2]]", "one finite number"),
        ('grid.method = ["a"]', "column of the results"),
        ("cells = [{n = 3}]", "both"),
        ('methods."a/b" = {}', "letters, digits"),
        ("methods.bp.where.nn = 30", "did you mean 'n'"),
        ("methods.bp.where.n = [30, 61]", "61, but the grid has 30, 60"),
        ("slurm.gpu = 1", "did you mean 'gpus'"),
        ('slurm.minutes = "1:00"', "whole number"),
        ('[[tables]]\nkind = "ratio"', "did you mean 'ratios'"),
        (RATIOS, "has no `ratios`"),
        (RATIOS + 'ratios = ["gp"]', "two methods"),
        (RATIOS + 'ratios = ["gp/pbb"]', "did you mean 'pbp'"),
        (TABLE + "published = [{median = 1}]", "names several"),
        (TABLE + "published = [{where.n = 30, five = [1]}]", "must list min"),
        (TABLE + "published = [{where.n = 30, median = [1, 2]}]", "2 figures"),
        (TABLE + "published = [{where.n = 30, q1 = 1}, {where.n = 30, q1 = 2}]", "repeats"),
    ],
)
def test_mistakes_are_named(extra, message):
    with pytest.raises(InputError, match=message):
        parse(BASE + extra)


def test_every_cell_needs_a_method():
    with pytest.raises(InputError, match="no method applies to n=60"):
        parse("grid.n = [30, 60]\nmethods.gp.where.n = 30")


def test_names_and_files_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="did you mean 'sim-1d'"):
        find_config("sim1d")
    with pytest.raises(InputError, match="there is no file"):
        find_config(tmp_path / "absent.toml")
    (tmp_path / "bad.toml").write_text("title = ")
    with pytest.raises(InputError, match="not valid TOML"):
        read_config(tmp_path / "bad.toml")


@pytest.mark.parametrize("name", bundled_configs())
def test_bundled_studies_are_valid_and_take_overrides(name):
    config = read_config(find_config(name), replicates=7, seed=5)
    assert (config.replicates, config.cells[0].seed) == (7, 5)
    assert config.tables


def test_published_figures_land_on_their_cells():
    config = read_config(find_config("sim-1d"))
    settings = [cell.settings for cell in config.cells]
    cell = settings.index({"tau2": 4, "phi_alpha": 80, "phi_z": 40, "n": 60})
    published = {line: x for table in config.tables for line, x in table.published.items()}
    assert published[Line(cell, "pbp", "phi_z_hat")] == {"mean": 161.74, "sd": 21.67}
    assert published[Line(cell, "gp/pbp", "mspe")]["median"] == 1.97
