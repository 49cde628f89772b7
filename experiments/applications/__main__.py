"""Repeat the three applications of Huang (2008, chapter 5) on a folder of data sets."""

import argparse
from pathlib import Path

from experiments import tables
from experiments.applications import adaptive_sampling, deposition, vegetation

PARTS = {"evi": vegetation.run, "adaptive": adaptive_sampling.run, "no3": deposition.run}


def main() -> None:
    """Print each application's table beside the published medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--only", choices=PARTS, help="run one application")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else PARTS:
        PARTS[name](arguments.data)


if __name__ == "__main__":
    tables.run(main)
