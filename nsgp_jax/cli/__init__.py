"""The nsgp command. Commands import the library when they run, so `--help` is instant."""

import atexit
import gc
import importlib
import logging
import sys
from collections.abc import Sequence
from contextlib import nullcontext

import typer

from nsgp_jax.cli._streams import guarded_streams
from nsgp_jax.cli._watching import watched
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


def build_app(commands: Sequence[str] = COMMANDS) -> typer.Typer:
    """Collect the `command` function of each command's module."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(help="Nonstationary spatial Gaussian processes.")(lambda: None)
    for name in commands:
        app.command(name)(importlib.import_module(f"nsgp_jax.cli.{name}").command)
    return app


def _spare_the_collector() -> None:
    """Keep the garbage collector off what imports make, which lives to the end anyway.

    It would walk those objects again and again, and several times more at exit.
    """
    modules = 0

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.set_threshold(10_000)
    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.callbacks.remove, freeze_after_imports)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit 0 on success, 2 for bad input, 1 for a failed fit or write.

    A reader that stops listening is no failure, and stops no work.

    Without `arguments`, the process is taken to be the command's own, and is tuned for it.
    """
    if arguments is None:
        _spare_the_collector()
    first = (sys.argv[1:] if arguments is None else arguments)[:1]
    commands = [name for name in first if name in COMMANDS] or COMMANDS
    with guarded_streams():
        _run(commands, arguments)


def _run(commands: Sequence[str], arguments: Sequence[str] | None) -> None:
    logger, notes = logging.getLogger("nsgp_jax"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        # A study's work is in other processes, which it watches itself.
        with watched(notes) if arguments is None and "study" not in commands else nullcontext():
            build_app(commands)(args=arguments, prog_name="nsgp")
    except (InputError, FitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        logger.removeHandler(notes)
        logger.setLevel(level)
