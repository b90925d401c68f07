"""What all figures have in common: colours, a canvas that needs no pyplot, and safe labels."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font, get_font_names

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
IMAGE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
JOINT, LENSED, UNRELATED = "#1b1f24", IMAGE_COLOURS[1], IMAGE_COLOURS[0]
MUTED = "#6a737d"
NETWORK_COLOURS = (*IMAGE_COLOURS, "#e69f00", "#56b4e9", "#8c564b", JOINT)
PANEL = (4.2, 3.2)  # inches: three fit side by side on a laptop, and one is legible on a phone

# These fonts of Linux, macOS and Windows have the Chinese, Japanese and Korean letters that matplotlib lacks.
_WIDE_FONTS = ("Noto Sans CJK JP", "IPAGothic", "WenQuanYi Zen Hei", "Arial Unicode MS", "Yu Gothic")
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
    """A figure that shows itself in a notebook, although pyplot does not manage it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


@contextmanager
def new_figure(size: tuple[float, float] = PANEL, *, layout: Any = "constrained") -> Iterator[Figure]:
    """Yield an empty figure of this size in inches. Whatever is drawn in the block gets lensscan's style."""
    with matplotlib.rc_context(_SETTINGS | {"font.family": _font_families()}):
        figure = NotebookFigure(figsize=size, layout=layout, facecolor="white")
        FigureCanvasAgg(figure)
        yield figure


def label_of(name: str, longest: int = 22) -> str:
    """Return a user's name as a label that is short, can be drawn, and is not taken for mathematics."""
    name = "".join(letter if _can_draw(letter) else "?" for letter in name)
    if len(name) > longest:
        name = f"{name[: longest // 2 - 1]}…{name[-longest // 2 :]}"
    # Legends leave out a label that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")


def image_labels(names: Sequence[str], longest: int = 22) -> list[str]:
    """Return a label for each image. A name that no installed font can draw becomes "image 1", and so on."""
    return [
        label_of(name, longest) if _can_draw(name) else f"image {image}"
        for image, name in enumerate(names, start=1)
    ]


def _can_draw(text: str) -> bool:
    if text.isascii() or not text.isprintable():
        return text.isprintable()
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in _font_families()]
    return all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in text)


def _font_families() -> list[str]:
    """Return the user's fonts and then the installed fallbacks. An absent font would cause warnings."""
    installed = set(get_font_names()).intersection(_WIDE_FONTS)
    return list(dict.fromkeys([*matplotlib.rcParams["font.family"], *sorted(installed)]))
