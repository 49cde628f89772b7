"""Squared prediction errors, with a count of how the fits behind them ended."""

from collections import Counter

import numpy as np

import nsgp_jax as ns


class Tally:
    """Fits models and counts their statuses. A fit that did not end ok is used all the same."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()

    def fit(self, model: ns.Model, data: ns.Data) -> ns.Fit:
        """Fit by maximum likelihood."""
        fit = ns.fit(model, data, standard_errors=False)
        self.statuses[fit.status] += 1
        return fit

    def report(self) -> None:
        """Print the counts."""
        print("\nFits: " + ", ".join(f"{count} {name}" for name, count in self.statuses.items()))


def squared_errors(fit: ns.Fit, test: ns.Data, predictor: str = "best") -> np.ndarray:
    """Return a table of times by sites, with NaN where nothing was observed."""
    return (ns.predict(fit, test, predictor=predictor).mean - test.values) ** 2
