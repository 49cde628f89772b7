"""The manual as a site, and its gallery."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("folder", [DOCS, DOCS / "gallery"], ids=lambda folder: folder.name)
def test_every_page_is_in_its_index(folder):
    linked = re.findall(r"\]\(([\w-]+\.md)\)", (folder / "index.md").read_text())
    assert sorted([*linked, "index.md"]) == sorted(page.name for page in folder.glob("*.md"))


def test_a_gallery_block_is_followed_by_its_own_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (
        "```python\nx = 6\nopen('a.png', 'w').close()\n```",
        "```python\nprint(7 * x)\n```",
    )
    (page := tmp_path / "toy.md").write_text(f"{first}\n\nWords.\n\n{second}")
    shown = runpy.run_path(str(DOCS / "gallery" / "run.py"))["with_output"](page)
    figure = "![a](/_build/gallery/toy/a.png)"
    assert shown.split("\n\n") == [first, figure, "Words.", second, "```text\n42\n```"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_site_builds_without_a_warning_and_loads_nothing_from_the_network(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, tmp_path], check=True)
    pages = {str(p.relative_to(tmp_path)): p.read_text() for p in tmp_path.rglob("*.html")}
    for name, text in pages.items():
        assert not re.search(r'<(script|link|img)[^>]*"(https?:)?//', text), name
    assert 'id="nsgp_jax.Regressor.sample_y"' in pages["api.html"]
    assert "_NestedSequence" not in pages["api.html"]
    assert "153 sites in 2-D, 89 times" in pages["gallery/stations.html"]
    assert "_images/episode.png" in pages["gallery/stations.html"]
