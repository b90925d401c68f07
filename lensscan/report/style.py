"""What every figure shares: colours, a canvas that needs no pyplot, and text that stays text."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's, which colour-blind readers tell apart.
IMAGE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
JOINT, LENSED, UNRELATED = "#1b1f24", IMAGE_COLOURS[1], IMAGE_COLOURS[0]
MUTED = "#6a737d"
PANEL = (4.8, 3.3)  # inches: two fit side by side on a laptop, and one is legible on a phone

_LONGEST_LABEL = 28
_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.usetex": False,  # events' names must never reach TeX
    "text.parse_math": True,
}


class NotebookFigure(Figure):
    """Shows itself in a notebook, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


@contextmanager
def new_figure(size: tuple[float, float] = PANEL, *, layout: Any = "constrained") -> Iterator[Figure]:
    with matplotlib.rc_context(_SETTINGS):
        figure = NotebookFigure(figsize=size, layout=layout, facecolor="white")
        FigureCanvasAgg(figure)
        yield figure


def label_of(name: str) -> str:
    """A user's name for a legend or an axis: short, printable, and not taken for mathematics."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: _LONGEST_LABEL // 2 - 1]}…{name[-_LONGEST_LABEL // 2 :]}"
    # Legends leave out a label that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")
