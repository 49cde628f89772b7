"""Pieces of a self-contained HTML report. Each function escapes the text that it is given."""

import base64
import html
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from nsgp_jax.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The colours of Okabe and Ito, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")

Rows = Sequence[Sequence[object]]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: pre; }
th:first-child, td:first-child { text-align: left; }
thead th { border-bottom: 2px solid #444; }
tbody th { background: #eef2f5; font-weight: 600; }
dl { display: grid; grid-template-columns: max-content auto; gap: .15rem 1rem; }
dt { font-weight: 600; }
dd, figure { margin: 0; }
img { max-width: 100%; height: auto; margin-top: 1rem; }
figcaption { color: #555; font-size: .9rem; }
dd, li { overflow-wrap: anywhere; }
.good { --grade: #0072B2; } .caution { --grade: #E69F00; } .bad { --grade: #D55E00; }
.banner, .checks li { border-left: .4rem solid var(--grade); padding: .2rem .8rem; }
.banner { background: #f4f5f6; font-size: 1.15rem; padding: .8rem; }
.checks { list-style: none; padding: 0; display: grid; gap: .4rem; }
"""


def escape(text: object) -> str:
    """Make text safe inside an element or a quoted attribute."""
    return html.escape(str(text))


def plain_label(text: object) -> str:
    """Make text safe as a matplotlib label, which would read $...$ as mathematics."""
    return str(text).replace("$", r"\$")


def colour(index: int) -> str:
    """Return a colour of the palette, going round again when it runs out."""
    return PALETTE[index % len(PALETTE)]


def heading(text: object) -> str:
    """Start a section."""
    return f"<h2>{escape(text)}</h2>"


def subheading(text: object) -> str:
    """Start a part of a section."""
    return f"<h3>{escape(text)}</h3>"


def paragraph(text: object) -> str:
    """Set a paragraph, or nothing if there is no text."""
    return f"<p>{escape(text)}</p>" if text else ""


def facts(items: Mapping[str, object]) -> str:
    """List names beside their values."""
    pairs = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in items.items())
    return f"<dl>{''.join(pairs)}</dl>"


def bullets(items: Iterable[object]) -> str:
    """Set a list."""
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def banner(grade: str, text: object) -> str:
    """Set a sentence that stands out, graded "good", "caution" or "bad"."""
    return f'<p class="banner {escape(grade)}">{escape(text)}</p>'


def checklist(items: Iterable[tuple[str, str, str]]) -> str:
    """List checks by name, grade and finding. The grade is a word as well as a colour."""
    lines = (
        f'<li class="{escape(grade)}"><b>{escape(name)}: {escape(grade)}.</b> {escape(text)}</li>'
        for name, grade, text in items
    )
    return f'<ul class="checks">{"".join(lines)}</ul>'


def folded(summary: str, text: str) -> str:
    """Set preformatted text that the reader can unfold."""
    return f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>"


def table(header: Sequence[object], rows: Rows) -> str:
    """Set a table whose first column holds labels and whose others hold figures."""
    return grouped_table(header, [("", rows)])


def grouped_table(header: Sequence[object], groups: Iterable[tuple[str, Rows]]) -> str:
    """Set a table whose rows come in groups, each under a heading unless that is empty."""
    head = "".join(f'<th scope="col">{escape(name)}</th>' for name in header)
    lines = [f'<div class="scroll"><table><thead><tr>{head}</tr></thead>']
    for title, rows in groups:
        lines.append("<tbody>")
        if title:
            span = f'scope="rowgroup" colspan="{len(header)}"'
            lines.append(f"<tr><th {span}>{escape(title)}</th></tr>")
        lines += [f"<tr>{''.join(f'<td>{escape(x)}</td>' for x in row)}</tr>" for row in rows]
        lines.append("</tbody>")
    return "\n".join([*lines, "</table></div>"])


def embed_figure(
    figure: "Figure", description: str, caption: str = "", *, crop: bool = False
) -> str:
    """Embed a figure as a PNG. The description is for readers who cannot see it.

    With `crop`, the image is fitted to what is drawn, wherever the layout put that.
    """
    image = io.BytesIO()
    edge = "tight" if crop else None
    figure.savefig(image, format="png", dpi=110, bbox_inches=edge, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    below = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
    return f'<figure><img alt="{escape(description)}" src="{source}">{below}</figure>'


def page(title: str, blocks: Iterable[str]) -> str:
    """Join blocks made by this module into a page that needs no other file and no network."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *filter(None, blocks),
            "</body>\n</html>\n",
        ]
    )


def write_page(path: str | os.PathLike[str], title: str, blocks: Iterable[str]) -> None:
    """Write a page whole or not at all."""
    text = page(title, blocks)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
