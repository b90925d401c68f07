"""Make self-contained HTML, from templates that escape all text and figures that lie inside the file."""

import base64
import io
import re
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lensscan.reporting import wording

_DOTS_PER_INCH = 160  # Figures are drawn at this resolution, which is sharp on a dense screen.
_PIXELS_PER_INCH = 100  # The page lays them out at this one.


def render(template: str, **values: Any) -> str:
    """Return the HTML of a template in reporting/templates, filled with these values and with `say`."""
    return _environment().get_template(template).render(values, say=wording)


def embed(figure: Figure, description: str) -> Markup:
    """Return an <img> element that holds the figure itself, in 255 colours to keep it small."""
    figure.set_dpi(_DOTS_PER_INCH)
    canvas, packed = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()  # savefig would draw twice
    Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize(255, Image.Quantize.MAXCOVERAGE).save(
        packed, "png"
    )
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    return Markup('<img src="data:image/png;base64,{}" width="{}" height="{}" alt="{}">').format(
        base64.b64encode(packed.getvalue()).decode(), width, height, description
    )


def _with_code(text: str) -> Markup:
    """Return a message as HTML, with the commands that it puts between backticks set as code."""
    return Markup(re.sub(r"`(lensscan [^`]*)`", r"<code>\1</code>", str(escape(text))))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lensscan.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["with_code"] = _with_code
    return environment
