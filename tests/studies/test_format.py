"""The fixture is what the first release wrote. Never make it again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import nsgp_jax as ns

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "study-format-1"
STUDY = """
generator = { kind = "gp", sigma2 = 1.0, correlation = "exponential", phi = 2 }
design = { kind = "regular", points = 40, extent = 2.0 }
grid = { n = [15] }
methods = { gp = { model = "gp" } }
"""


def test_a_folder_of_format_1_opens_whole():
    study = ns.load_study(FORMAT_1)
    pd.testing.assert_frame_equal(study.replicates, pd.read_csv(FORMAT_1 / "replicates.csv"))
    summary = pd.read_csv(FORMAT_1 / "summary.csv")
    assert study.summary.value.tolist() == pytest.approx(summary.value.tolist())


def test_a_folder_of_format_1_takes_more_replicates_and_keeps_its_own(tmp_path, caplog):
    out, file = shutil.copytree(FORMAT_1, tmp_path / "out"), tmp_path / "study.toml"
    file.write_text(STUDY)
    study = ns.run_study(file, out=out, replicates=4, jobs=1)
    assert study.replicates.replicate.tolist() == [0, 1, 2, 3]
    assert (
        (out / "replicates.csv").read_text().startswith((FORMAT_1 / "replicates.csv").read_text())
    )
    assert len(list(out.glob("chunks/*"))) == 2
    assert "code has changed" in caplog.text
    assert "nsgp-jax source" in " ".join(str(study).split())
