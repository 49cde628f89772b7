"""Results as Markdown tables, printed a row at a time."""

import logging
import sys
from collections.abc import Callable

import numpy as np

import nsgp_jax as ns


def heading(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """Print a row; numbers get four significant figures."""
    words = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(words)} |", flush=True)


RATIO_COLUMNS = ("Ratio", "Min", "Q1", "Median", "Q3", "Max", "% above 1", "Published median")


def ratio_row(label: str, ratios: np.ndarray, published: float) -> None:
    """Summarise ratios of errors as Huang (2008, chapter 5) does."""
    five = (f"{q:.2f}" for q in np.quantile(ratios, [0, 0.25, 0.5, 0.75, 1]))
    row(label, *five, f"{100 * np.mean(ratios > 1):.0f}", f"{published:.2f}")


def run(main: Callable[[], None]) -> None:
    """Run an experiment with progress on standard error, and no traceback for bad input."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("nsgp_jax").setLevel(logging.INFO)
    try:
        main()
    except ns.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
