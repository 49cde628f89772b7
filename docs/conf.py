"""The manual as a site; run `make docs`.

The pages are plain Markdown, so that a code host shows them too. What only the site has is added
here as each is read: the sidebar, the API from the docstrings, and the gallery's output.
"""

import inspect
import logging
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from numpy.typing import ArrayLike
from sphinx.application import Sphinx
from sphinx.util.typing import stringify_annotation

import nsgp_jax as ns

DOCS = Path(__file__).parent
GALLERY = sorted(set(DOCS.glob("gallery/*.md")) - {DOCS / "gallery" / "index.md"})
RESULTS = DOCS / "_build" / "gallery"
REFERENCE = (DOCS / "reference.md").read_text(encoding="utf-8")
WITH_MEMBERS = {"Data", "Fit", "Model", "Prediction", "Regressor", "Sites"}

project = "nsgp_jax"
release = metadata.version("nsgp-jax")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
smartquotes = False
highlight_language = "text"
default_role = "literal"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns
html_title = f"{project} {release}"
html_copy_source = html_show_copyright = False


def links(text: str) -> list[str]:
    """Return the pages that some Markdown links to."""
    return re.findall(r"\]\(([\w/-]+)\.md\)", text)


def toctree(pages: list[str], caption: str = "") -> str:
    """Return a part of the sidebar."""
    lines = ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), "", *pages]
    return "\n\n" + "\n".join(lines) + "\n```\n"


def front_page(contents: str) -> str:
    """Return the README, with a sidebar made from the sections of index.md."""
    page = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    page = re.sub(r"\]\((?!docs/|#|\w+:)", "](../", page).replace("](docs/", "](")
    for section in contents.split("\n## ")[1:]:
        page += toctree(links(section), section.splitlines()[0])
    return page


def api_page(introduction: str) -> str:
    """Return a directive for each public name."""
    lines = []
    for module, title in (ns, "The library"), (ns.plots, "Figures"), (ns.kernels, "Kernels"):
        lines += [f"\n## {title}\n", "```{eval-rst}", f".. currentmodule:: {module.__name__}\n"]
        for name in module.__all__:
            if inspect.isclass(found := getattr(module, name)):
                lines.append(f".. autoclass:: {name}\n" + "   :members:\n" * (name in WITH_MEMBERS))
            elif callable(found):
                lines.append(f".. autofunction:: {name}\n")
        lines.append("```")
    return introduction + "\n".join(lines)


def run_gallery(app: Sphinx) -> None:
    """Run each page in a process and an empty folder of its own."""
    shutil.rmtree(RESULTS, ignore_errors=True)
    for page in GALLERY:
        (folder := RESULTS / page.stem).mkdir(parents=True)
        command = [sys.executable, DOCS / "gallery" / "run.py", page]
        subprocess.run(command, cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"}, check=True)


def gallery_index(text: str) -> str:
    """Put each page's last figure under the paragraph that links to it."""
    paragraphs = text.split("\n\n")
    for number, paragraph in enumerate(paragraphs):
        for name in links(paragraph):
            if (shown := RESULTS / name / "page.md").exists():
                figure = re.findall(r"!\[.*", shown.read_text(encoding="utf-8"))[-1]
                paragraphs[number] += f"\n\n[{figure}]({name}.md)"
    return "\n\n".join(paragraphs) + toctree([name for name in links(text) if "/" not in name])


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    """Add to a page what only the site has."""
    if make := {"index": front_page, "api": api_page, "gallery/index": gallery_index}.get(name):
        source[0] = make(source[0])
    elif name.startswith("gallery/"):
        source[0] = (RESULTS.parent / name / "page.md").read_text(encoding="utf-8")
    source[0] = source[0].replace("../README.md", "index.md")


def escape_formulas(app: Sphinx, *arguments: object) -> None:
    """Keep the bars and stars of a docstring's formulas from being read as markup."""
    lines = arguments[-1]
    for number, line in enumerate(lines):
        if line.startswith("Example"):
            break
        lines[number] = re.sub(r"(`.*?`)|[|*]", lambda found: found[1] or rf"\{found[0]}", line)


def shorten_types(
    app: Sphinx, what: str, name: str, *arguments: str | None
) -> tuple[str | None, ...]:
    """Give NumPy's ArrayLike its name back, in a signature and in what it returns."""
    if name in ("nsgp_jax.Fit", "nsgp_jax.Prediction"):  # only the library makes these
        return "", None
    spelt = stringify_annotation(ArrayLike, "smart")
    return tuple(text and text.replace(spelt, "ArrayLike") for text in arguments[-2:])


def is_internal(app: Sphinx, what: str, name: str, *rest: object) -> bool | None:
    """Leave out the members that the reference does not name."""
    return None if re.search(rf"[`.]{name}[`(]", REFERENCE) else True


def setup(app: Sphinx) -> None:
    """Connect the steps above."""
    logging.getLogger("jax").setLevel(logging.WARNING)  # the theme turns on INFO for everyone
    app.connect("builder-inited", run_gallery)
    app.connect("source-read", complete)
    app.connect("autodoc-process-signature", shorten_types)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)
