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


def paragraph(text: object) -> str:
    """Set a paragraph, or nothing if there is no text."""
    return f"<p>{escape(text)}</p>" if text else ""


def facts(items: Mapping[str, object]) -> str:
    """List names beside their values."""
    pairs = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in items.items())
    return f"<dl>{''.join(pairs)}</dl>"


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


def embed_figure(figure: "Figure", description: str, caption: str = "") -> str:
    """Embed a figure as a PNG. The description is for readers who cannot see it."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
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
