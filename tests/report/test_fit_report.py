"""The fit report, its verdict and its command."""

import dataclasses
import html
import re

import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.cli import main
from nsgp_jax.report import verdict

UNIFORM = np.tile(np.linspace(0.005, 0.995, 100)[:, None], (1, 8))


def grades(fit, needed=UNIFORM):
    return {finding.check: finding.grade for finding in verdict.findings(fit, needed, None)}


def with_diagnostics(fit, **found):
    return dataclasses.replace(fit, diagnostics=fit.diagnostics | found)


def test_a_sound_fit_passes(sampled):
    assert verdict.overall(verdict.findings(sampled, UNIFORM, None))[0] == "good"


@pytest.mark.parametrize(
    ("found", "check", "grade"),
    [
        ({"rhat": 1.2}, "Chains", "bad"),
        ({"rhat": float("nan")}, "Chains", "bad"),
        ({"ess_bulk": 30.0}, "Chains", "bad"),
        ({"divergences": 1, "draws": 500}, "Divergences", "caution"),
        ({"divergences": 50, "draws": 500}, "Divergences", "bad"),
        ({"at_bound": ["nugget"]}, "Bounds", "caution"),
        ({"bootstrap_unfinished": 2}, "Bootstrap", "caution"),
        (
            {"pareto_k": 0.9, "importance_ess": 9, "field_sampler": "", "likelihood": "laplace"},
            "Variance field",
            "caution",
        ),
    ],
)
def test_each_fault_is_graded_and_named(sampled, found, check, grade):
    findings = verdict.findings(with_diagnostics(sampled, **found), UNIFORM, None)
    assert [(f.check, f.grade) for f in findings if f.grade != "good"] == [(check, grade)]
    assert verdict.overall(findings)[0] == grade
    assert check.lower() in verdict.overall(findings)[1]


def test_every_member_of_a_stack_is_checked(true, squares):
    stack = ((0.6, true), (0.4, with_diagnostics(squares, folds=True)))
    assert grades(dataclasses.replace(true, stack=stack), None)["Folds (model 2)"] == "caution"


def test_calibration_is_graded(sampled):
    assert grades(sampled, UNIFORM**0.1)["Calibration"] == "bad"
    assert grades(sampled, UNIFORM**8)["Calibration"] == "caution"
    one_site = np.where(np.arange(8) == 2, 0.99, UNIFORM)
    assert "predict s2 badly" in verdict.findings(sampled, one_site, None)[-1].text


def test_the_page_is_self_contained_and_keeps_text_as_text(sampled, tmp_path):
    noted = dataclasses.replace(sampled, notes=("<script>alert(1)</script>",))
    ns.write_report(noted, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in text
    assert html.escape(noted.notes[0]) in text
    assert f"implies at {html.escape(sampled.data.sites.names[4])}." in text
    assert set(re.findall(r'(?:src|href)="([^,"]*)', text)) == {"data:image/png;base64"}
    drawn = "; ".join(re.findall(r'alt="([^"]*)', text))
    for title in ("Calibration", "Site effects", "Prediction", "Variance", "Sample", "Traces"):
        assert title in drawn
    assert "Deformed" not in drawn


def test_a_covariance_alone_gets_no_predictions(squares, tmp_path):
    covariance = np.cov(squares.data.values[:-1].T)
    data = ns.Data.from_covariance(squares.data.sites, covariance, 149)
    ns.write_report(dataclasses.replace(squares, data=data), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    drawn = "; ".join(re.findall(r'alt="([^"]*)', text))
    assert "Deformed plane" in drawn
    assert "Prediction" not in drawn
    assert "could not be checked" in text


def test_the_command_reports_a_failed_fit_beside_its_file(squares, tmp_path, capsys):
    draws = squares.draws | {"phi_z": np.array([np.nan])}
    saved = tmp_path / "fit.nc"
    ns.save(dataclasses.replace(squares, status="not_finite", draws=draws), saved)
    for arguments, code in ([], 0), (["--out", str(saved)], 2):
        with pytest.raises(SystemExit) as ended:
            main(["report", str(saved), *arguments])
        assert ended.value.code == code
    assert "is also an input" in capsys.readouterr().err
    text = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Do not rely on this fit" in text
    assert "<img" not in text
    assert ns.load(saved).status == "not_finite"
