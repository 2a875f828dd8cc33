"""The one way to make a report's HTML page, and the plots in it.

A page is a Jinja template that lies beside the module that fills it, and extends base.html.jinja, which
has the style sheet and the macros `table` and `figure`. Every value is escaped, and no page runs a script.
"""

import base64
import io
from collections.abc import Callable
from typing import Any

import jinja2

Plotter = Callable[[Any], None]  # draws on an empty Matplotlib figure


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "–" if value is None else str(value)


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("onboard", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters.update(shown=_shown, embedded=_embedded)


def load_page(path: str) -> jinja2.Template:
    """Compile the template at a path within the package, and its base."""
    return _ENVIRONMENT.get_template(
        path, globals={"base": _ENVIRONMENT.get_template("_io/pages/base.html.jinja")}
    )


def plot_png(plot: Plotter, size_inches: tuple[float, float]) -> bytes:
    import matplotlib.figure  # takes half a second, which the end of a run must not pay

    canvas, png = matplotlib.figure.Figure(figsize=size_inches, layout="constrained"), io.BytesIO()
    plot(canvas)
    canvas.savefig(png, format="png", dpi=100)
    return png.getvalue()
