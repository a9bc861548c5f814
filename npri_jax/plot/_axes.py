"""What the plots share."""

from typing import Any

from matplotlib.axes import Axes

from npri_jax._base.output.tables import printable


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object, width: int = 48) -> str:
    """A user's text as Matplotlib shows it verbatim: no mathtext, and not hidden from
    legends."""
    text = printable(str(label))
    if len(text) > width:
        text = text[: width - 1] + "…"
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small")


def legend_above(ax: Axes) -> None:
    """Clear of the data, in as many columns as a small figure holds."""
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=1)
    place: Any = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "ncols": min(3, max(1, 50 // (longest + 5))),
    }
    ax.legend(frameon=False, fontsize="small", columnspacing=1, borderpad=0, **place)
