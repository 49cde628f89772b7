"""Print the benchmark tables."""

import argparse
import platform
import statistics
import sys
from collections import Counter
from importlib.metadata import version

from experiments import tables
from experiments.benchmarks import (
    busy,
    deformation,
    gp_ml,
    kriging,
    large,
    latency,
    likelihood,
    scaling,
    shp_ml,
)
from experiments.benchmarks.harness import Comparison, Measurement, isolated

COMPARISONS = {
    "shp": shp_ml.COMPARISON,
    "gp": gp_ml.COMPARISON,
    "deformation": deformation.COMPARISON,
    "kriging": kriging.COMPARISON,
    "likelihood": likelihood.COMPARISON,
}


def compare(comparison: Comparison) -> bool:
    """Print one table, and return whether every peer reached our answer.

    A row's ratios are its time over that of each of our rows.
    """
    columns = "n", "Side", "Median (s)", "Ratio", "Compile (s)", "Peak (GB)", "Same answer"
    tables.heading(comparison.title, *columns)

    def show(size: int, side: str, found: Measurement, ours: list[Measurement], note: str) -> None:
        seconds = statistics.median(found.seconds)
        ratios = ", ".join(f"{seconds / statistics.median(m.seconds):.3g}" for m in ours)
        costs = f"{seconds:.3g}", ratios, f"{found.compiling:.1f}", f"{found.peak_gb:.2f}"
        tables.row(size, side, *costs, note)

    verdicts = []
    for size in comparison.sizes:
        ours = [isolated(comparison.ours, size)]
        show(size, "nsgp_jax", ours[0], ours, "")
        if comparison.plain:
            ours.append(plain := isolated(comparison.plain, size))
            statuses = ", ".join(f"{n} {status}" for status, n in Counter(plain.answer).items())
            show(size, "ns.fit", plain, ours, statuses)
            for label, seconds in plain.later.items():
                show(size, label, Measurement(seconds, 0.0, None), ours, "deferred")
        for name, peer in comparison.peers.items():
            if theirs := isolated(peer, size):
                same, evidence = comparison.agree(ours[0].answer, theirs.answer)
                show(size, name, theirs, ours, f"{'yes' if same else 'NO'}: {evidence}")
                verdicts.append(same)
            else:
                tables.row(size, name, "skipped: not installed", "", "", "", "")
    return all(verdicts)


def main() -> None:
    """Run the named parts, or all. Exit with 1 if two sides disagree."""
    names = [*COMPARISONS, *scaling.PARTS, "latency", "busy", "large"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().parts or names
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown part {unknown.pop()}; choose among {', '.join(names)}")
    print(f"{platform.machine()}, Python {platform.python_version()}, jax {version('jax')}")
    agreed = [compare(COMPARISONS[name]) for name in chosen if name in COMPARISONS]
    if parts := [scaling.PARTS[name] for name in chosen if name in scaling.PARTS]:
        tables.heading("Scaling", "What", "Measured", "Ratio")
    for part in parts:
        part()
    if "latency" in chosen:
        latency.main()
    if "busy" in chosen:
        busy.main()
    if "large" in chosen:
        large.main()
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
