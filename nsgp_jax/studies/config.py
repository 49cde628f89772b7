"""A study's TOML file: finding it, checking it, and expanding its grid into cells."""

import itertools
import math
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsgp_jax.errors import InputError
from nsgp_jax.limits import check_limit
from nsgp_jax.studies import schema
from nsgp_jax.studies.schema import Settings
from nsgp_jax.studies.table_specs import TableSpec, parse_table

KEYS = (
    *("title", "task", "replicates", "seed", "chunk", "timeout_minutes"),
    *("generator", "design", "methods", "grid", "cells", "tables", "slurm"),
)
# The columns that replicates.csv and summary.csv put beside a cell's settings.
RESERVED = ("replicate", "method", "status", "table", "metric", "statistic", "value", "published")
MOST_CELLS = 10_000
LARGEST_SEED = 2**32 - 1
SLURM_TEXTS = ("partition", "account", "qos", "constraint")
SLURM_COUNTS = {"gpus": 0, "cpus": 1, "minutes": 1, "memory_gb": 1, "jobs": 1}


@dataclass(frozen=True)
class Cell:
    """All that a task needs to run one cell of the grid.

    `settings` is the cell itself, such as `{"n": 30, "tau2": 4}`; the task merges it into
    `generator` and `design`. `methods` holds those that apply to this cell, in the file's order.
    """

    settings: dict[str, Any]
    generator: dict[str, Any]
    design: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    seed: int


@dataclass(frozen=True)
class Config:
    """A checked study. `document` is what its folder records of the TOML, overrides included."""

    title: str
    task: str
    replicates: int
    seed: int
    chunk: int | None
    timeout_minutes: float | None
    cells: tuple[Cell, ...]
    tables: tuple[TableSpec, ...]
    slurm: dict[str, Any]
    document: dict[str, Any]

    @property
    def setting_names(self) -> list[str]:
        """The keys that the cells set."""
        return schema.setting_names(cell.settings for cell in self.cells)

    @property
    def method_names(self) -> list[str]:
        """Every method, in the file's order."""
        return list(self.document["methods"])


def bundled_configs() -> dict[str, Path]:
    """Find the studies that ship with the package, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs"
    if not folder.is_dir():
        folder = package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(name_or_path: str | os.PathLike[str]) -> Path:
    """Return the file of a bundled study's name, or of a path."""
    name, bundled = os.fspath(name_or_path), bundled_configs()
    if name in bundled:
        return bundled[name]
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if path.is_dir():
        raise InputError(f"{name} is a folder; give a study's name or its TOML file")
    if path.suffix or len(path.parts) > 1:
        raise InputError(
            f"there is no file {name}; check the path, or name a bundled study: "
            + ", ".join(bundled)
        )
    raise InputError(f"unknown study {name!r}; {schema.suggestion(name, bundled)}")


def read_config(path: Path, *, replicates: int | None = None, seed: int | None = None) -> Config:
    """Read and check a study's file. `replicates` and `seed` replace the file's own."""
    overrides = {}
    if replicates is not None:
        overrides["replicates"] = schema.as_integer(replicates, "replicates", 1)
    if seed is not None:
        overrides["seed"] = schema.as_integer(seed, "seed", 0, LARGEST_SEED)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        return parse_config({"title": path.stem} | document | overrides)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def parse_config(document: dict[str, Any]) -> Config:
    """Check a study's keys and values, all but those that only its task understands."""
    schema.check_keys(document, KEYS, "the study")
    schema.check_plain(document, "")
    document = {"title": "Study", "task": "prediction", "replicates": 100, "seed": 0} | document
    timeout = None
    if "timeout_minutes" in document:  # It decides no result, so the folder does not record it.
        timeout = schema.as_number(document.pop("timeout_minutes"), "timeout_minutes")
        if timeout <= 0:
            raise InputError(f"timeout_minutes must be above 0, not {timeout:g}")
    replicates = schema.as_integer(document["replicates"], "replicates", 1)
    seed = schema.as_integer(document["seed"], "seed", 0, LARGEST_SEED)
    generator = schema.as_table(document.get("generator", {}), "[generator]")
    design = schema.as_table(document.get("design", {}), "[design]")
    grid = _expand(document.get("grid", {}), document.get("cells", []))
    check_limit("replicates", replicates * len(grid))
    methods = _methods_by_cell(document.get("methods", {}), grid)
    tables = tuple(
        parse_table(table, number, grid, methods)
        for number, table in enumerate(schema.as_tables(document.get("tables", []), "tables"), 1)
    )
    if len({table.title for table in tables}) < len(tables):
        raise InputError("two of the [[tables]] have the same title; give each its own")
    return Config(
        title=schema.as_text(document["title"], "title"),
        task=schema.as_text(document["task"], "task"),
        replicates=replicates,
        seed=seed,
        chunk=schema.as_integer(document["chunk"], "chunk", 1) if "chunk" in document else None,
        timeout_minutes=timeout,
        cells=tuple(
            Cell(settings, generator, design, applying, seed)
            for settings, applying in zip(grid, methods, strict=True)
        ),
        tables=tables,
        slurm=_slurm(document.get("slurm", {})),
        document=document,
    )


def _expand(grid: Any, explicit: Any) -> list[Settings]:
    """Cross the explicit cells with the grid's lists; the grid's last key varies fastest."""
    grid = schema.as_table(grid, "[grid]")
    explicit = schema.as_tables(explicit, "cells") or [{}]
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{key} in [grid] must be a list of values, such as {key} = [1, 2]")
        if any(key in cell for cell in explicit):
            raise InputError(f"{key} is set in both [grid] and [[cells]]; keep one of them")
    count = len(explicit) * math.prod(len(values) for values in grid.values())
    if count > MOST_CELLS:
        raise InputError(f"{count:,} cells is past the limit of {MOST_CELLS:,}; split the study")
    cells = [
        cell | dict(zip(grid, values, strict=True))
        for cell in explicit
        for values in itertools.product(*grid.values())
    ]
    for key in schema.setting_names(cells):
        schema.check_name(key, "the grid")
        if key in RESERVED:
            raise InputError(f"the grid cannot set {key!r}, a column of the results; rename it")
    seen = set()
    for cell in cells:
        for key, value in cell.items():
            schema.check_scalar(value, f"{key} in a cell")
        if frozenset(cell.items()) in seen:
            raise InputError(f"the cell {schema.describe(cell)} appears twice; remove one")
        seen.add(frozenset(cell.items()))
    return cells


def _methods_by_cell(methods: Any, cells: list[Settings]) -> list[dict[str, dict[str, Any]]]:
    """Give each cell the methods whose `where` matches it."""
    if not schema.as_table(methods, "[methods]"):
        raise InputError("the study has no methods; add a table such as [methods.gp]")
    by_cell: list[dict[str, dict[str, Any]]] = [{} for _ in cells]
    for name, method in methods.items():
        place = f"[methods.{name}]"
        schema.check_name(name, "[methods]")
        options = dict(schema.as_table(method, place))
        for index in schema.select(options.pop("where", {}), cells, place):
            by_cell[index][name] = options
    for cell, applying in zip(cells, by_cell, strict=True):
        if not applying:
            raise InputError(
                f"no method applies to {schema.describe(cell)}; widen a `where` or drop the cell"
            )
    return by_cell


def _slurm(table: Any) -> dict[str, Any]:
    table = schema.as_table(table, "[slurm]")
    schema.check_keys(table, (*SLURM_TEXTS, *SLURM_COUNTS, "setup"), "[slurm]")
    for key, value in table.items():
        place = f"{key} in [slurm]"
        if key in SLURM_COUNTS:
            schema.as_integer(value, place, SLURM_COUNTS[key])
        elif key == "setup":
            schema.as_texts(value, place)
        elif len(schema.as_text(value, place).split()) > 1:
            raise InputError(f"{place} must be one word, not {value!r}")
    return {"gpus": 0, "cpus": 1, "minutes": 60, "memory_gb": 4} | table
