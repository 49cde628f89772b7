"""The tables' statistics against NumPy and SciPy, and their layout."""

import tomllib

import numpy as np
import pytest
from scipy import stats

from nsgp_jax.studies import layout
from nsgp_jax.studies.config import parse_config
from nsgp_jax.studies.summary import Outcomes, failures, median_interval, summarise

METHODS = "generator.x = 3\nmethods.a = {}\nmethods.b = {}\n"


def table(kind, a, b=None, status=None, extra=""):
    """Summarise the metric x_hat of two methods; return a line's statistics and the text."""
    declared = f'[[tables]]\nkind = "{kind}"\nmetrics = ["x_hat"]\n' if kind else ""
    declared += 'ratios = ["a/b"]\n' if kind == "ratios" else ""
    config = parse_config(tomllib.loads(METHODS + declared + extra))
    status = np.array(status or ["ok"] * len(a), dtype=object)
    results = {
        (0, name): Outcomes(status, {"x_hat": np.array(values, dtype=float)})
        for name, values in (("a", a), ("b", b or a))
    }
    tables = summarise(config, results)
    text = layout.as_text(layout.sections(config, results, tables)[0])
    return tables[0][1][0].statistics, text


@pytest.mark.parametrize("kind", ["estimates", None])
def test_a_failed_fit_stays_in_unless_it_is_not_finite(kind):
    line, text = table(kind, [1, 2, 9, np.nan, np.inf], status=["ok", "ok", "bad", "bad", "ok"])
    assert line == pytest.approx(
        {"truth": 3, "mean": 4, "sd": np.std([1, 2, 9], ddof=1), "median": 2}
        | {"replicates": 5, "failed": 2, "nonfinite": 2}
    )
    assert "failed  nonfinite" in text


def test_ratios_are_paired_and_need_both_sides_finite():
    line, _ = table("ratios", [1, 20, 300, 1, 1], [1, 10, 100, np.inf, 0])
    assert [line[name] for name in ("min", "q1", "median", "q3", "max")] == [1, 1.5, 2, 2.5, 3]
    assert line["nonfinite"] == 2


@pytest.mark.parametrize("kind", ["estimates", "ratios", "shares"])
def test_a_line_with_nothing_finite_is_still_shown(kind):
    line, text = table(kind, [np.nan, np.nan], status=["bad", "bad"])
    assert (line["failed"], line["nonfinite"]) == (2, 2)
    assert text.splitlines()[3].split()[-3:] == ["-", "2", "2"]


@pytest.mark.parametrize("n", [100, 101])
def test_the_median_interval_is_the_percentile_bootstrap(n):
    values = np.random.default_rng(1).permutation(n).astype(float)
    expected = stats.bootstrap((values,), np.median, method="percentile", random_state=0)
    assert median_interval(values) == pytest.approx(tuple(expected.confidence_interval), abs=1)


@pytest.mark.parametrize("hits", [0, 3, 40])
def test_zeros_and_ones_get_wilsons_interval(hits):
    line, _ = table("shares", [1] * hits + [0] * (40 - hits), extra="truth.x_hat = 0.05")
    expected = stats.binomtest(hits, 40).proportion_ci(method="wilson")
    assert (line["lower"], line["upper"]) == pytest.approx(tuple(expected), abs=1e-12)
    assert (line["mean"], line["truth"]) == (hits / 40, 0.05)


def test_other_shares_get_the_normal_interval():
    values = [0.5, 0.7, 0.6, 0.9]
    line, _ = table("shares", values)
    expected = stats.norm.interval(0.95, np.mean(values), stats.sem(values))
    assert (line["se"], line["lower"], line["upper"]) == pytest.approx(
        (stats.sem(values), *expected)
    )


def test_a_wide_table_continues_below_and_loses_no_column():
    line, text = table("ratios", [-1.23e-108, -4.56e-107, -7.89e-106, np.nan], [1.0] * 4)
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("a/b") == 2
    assert all(layout.figure(line[name]) in text for name in ("min", "max", "lower", "upper"))
    assert "nonfinite" in text


@pytest.mark.parametrize(("failed", "warns"), [(0, False), (3, False), (4, True)])
def test_more_than_a_few_failures_of_one_method_get_a_warning(failed, warns):
    config = parse_config(tomllib.loads(f"replicates = 100\n{METHODS}"))
    statuses = {"a": ["ok"] * 100, "b": ["stalled"] * failed + ["ok"] * (100 - failed)}
    results = {(0, name): Outcomes(np.array(own, object), {}) for name, own in statuses.items()}
    text = failures(config, results)
    assert bool(text) == warns
    assert text.startswith("4 of 200 fits failed (4 stalled). The most were those of b: 4") == warns


def test_the_warning_stands_above_the_tables(finished):
    text, page = str(finished.study), (finished.out / "report.html").read_text()
    assert text.split("\n\n")[1].startswith("Warning: 4 of 40 fits failed")
    assert page.index("4 of 40 fits failed") < page.index("<table")
