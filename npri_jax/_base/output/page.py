"""One self-contained HTML page: no scripts, and nothing to fetch."""

import base64
import html
import io
import warnings
from collections.abc import Callable
from typing import Any

from npri_jax._base.output.tables import Rows, cells, printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
h1, h2, p, li, figcaption { overflow-wrap: anywhere; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums;
  font-size: 0.92rem; }
th, td { padding: 0.25rem 0.7rem; text-align: left; border-bottom: 1px solid #ddd; }
th { border-bottom: 2px solid #555; } .number { text-align: right; }
.figures { display: grid; gap: 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); }
.figures { margin-top: 1rem; }
figure { margin: 0; } img { width: 100%; }
figcaption { color: #555; font-size: 0.9rem; text-align: center; }
"""


_HEAD = """\
<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}</title><style>{style}</style></head>
"""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The browser runs and fetches nothing, whatever a user's text may hold."""

_SVG_SETTINGS: Any = {
    # Text stays text, so the browser finds fonts for scripts that Matplotlib lacks.
    "svg.fonttype": "none",
    "text.usetex": False,
    # With a fixed salt and no date, the same data give the same file.
    "svg.hashsalt": "npri",
}


def _as_image_source(draw: Callable[..., object], height: float) -> str:
    """A plot as an address that holds its SVG."""
    import matplotlib
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with matplotlib.rc_context(_SVG_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(figsize=(4.6, height), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f"data:image/svg+xml;base64,{encoded}"


def _text(text: str) -> str:
    return html.escape(printable(text))


class Page:
    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = [f"<h1>{_text(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")

    def items(self, texts: list[str]) -> None:
        items = "".join(f"<li>{_text(text)}</li>" for text in texts)
        self._parts.append(f"<ul>{items}</ul>")

    def table(self, rows: Rows) -> None:
        if not rows:
            return
        header, body, numeric = cells(rows)

        def cell(tag: str, text: str, is_number: bool) -> str:
            kind = ' class="number"' if is_number else ""
            return f"<{tag}{kind}>{_text(text)}</{tag}>"

        def line(tag: str, texts: list[str]) -> str:
            pairs = zip(texts, numeric, strict=True)
            own_cells = "".join(cell(tag, text, is_number) for text, is_number in pairs)
            return f"<tr>{own_cells}</tr>"

        head = line("th", [column.replace("_", " ") for column in header])
        lines = "\n".join(line("td", row) for row in body)
        self._parts.append(
            f'<div class="table"><table><thead>{head}</thead><tbody>\n{lines}\n'
            "</tbody></table></div>"
        )

    def figures(
        self, plots: list[tuple[str, Callable[..., Any]]], height: float = 3.4
    ) -> None:
        """Each plot is a caption and a function of `ax`."""
        self._parts.append('<div class="figures">')
        for caption, draw in plots:
            text = _text(caption)
            image = f'<img src="{_as_image_source(draw, height)}" alt="{text}">'
            self._parts.append(
                f"<figure>{image}<figcaption>{text}</figcaption></figure>"
            )
        self._parts.append("</div>")

    def html(self) -> str:
        head = _HEAD.format(policy=_POLICY, title=self._title, style=_STYLE)
        body = "\n".join(self._parts)
        return f"{head}<body>\n{body}\n</body></html>\n"
