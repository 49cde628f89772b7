"""The code of the tutorial and the JAX guide, and the links between the pages."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.timeout(900)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)
    return names


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


def test_the_tutorial():
    names = run("docs/tutorial.md")
    assert names["screen"].p_value < 0.01
    assert names["again"].status == "ok"
    assert 0.92 < names["scores"]["deformation"].coverage95 < 0.98
    assert 0 <= names["lower"].item() < names["prediction"].mean.item() < names["upper"].item()
    assert names["chains"].posterior["tau2"].sizes["chain"] == 4


def test_the_jax_guide():
    names = run("docs/jax.md")
    likelihood, d, y = names["log_likelihood"], np.asarray(names["d"]), np.asarray(names["y"])
    above, below = jax.jit(jax.vmap(likelihood))(np.array([1.001, 0.999])).tolist()
    assert float(names["slopes"][1]) == pytest.approx((above - below) / 0.002, abs=1e-3)

    assert float(names["slope_variance"]) == pytest.approx(2 * 2.5 / 1.5)

    def density(phi):
        prior = stats.lognorm(1, scale=np.e).logpdf(phi)
        return prior + stats.multivariate_normal(cov=0.3 * np.exp(-phi * d)).logpdf(y)

    logs = np.linspace(-2, 5, 300)
    weights = np.exp([density(np.exp(log)) + log for log in logs])
    for draws in (names["phi"], names["draws"]["phi_z"]):
        assert float(np.log(draws).mean()) == pytest.approx(
            weights @ logs / weights.sum(), abs=0.06
        )
    assert float(names["height"]) == pytest.approx(density(2.0), abs=1e-4)
    assert set(names["batch"].labels()) == {"ok"}
    assert names["fit"].params["curve"] == pytest.approx(0.3 * float(names["x"].std()), abs=0.03)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
