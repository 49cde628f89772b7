"""The nsgp command. Commands import the library when they run, so `--help` is instant."""

import importlib
import logging
import sys
from collections.abc import Sequence

import typer

from nsgp_jax.errors import FitError, InputError

COMMANDS = (
    "data",
    "screen",
    "fit",
    "predict",
    "score",
    "cv",
    "compare",
    "simulate",
    "design",
    "report",
    "study",
)


def build_app() -> typer.Typer:
    """Collect the `command` function of each command's module."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(help="Nonstationary spatial Gaussian processes.")(lambda: None)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"nsgp_jax.cli.{name}").command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit 0 on success, 2 for bad input, 1 for a failed fit or write."""
    logger, notes = logging.getLogger("nsgp_jax"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        build_app()(args=arguments, prog_name="nsgp")
    except (InputError, FitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        logger.removeHandler(notes)
        logger.setLevel(level)
