"""A plot as the bytes of a file, drawn without pyplot."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from optdes.common import checks

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def figure_bytes(draw: Callable[[Any], Any], kind: str) -> bytes:
    """`draw` is given the function that makes a figure, and returns the axes it drew on."""
    import matplotlib
    from matplotlib.figure import Figure

    kind, buffer = checks.choice(kind, "plot format", FORMATS), io.BytesIO()
    axes = draw(Figure)
    with matplotlib.rc_context({"svg.hashsalt": "optdes"}):  # the same result, the same bytes
        np.asarray(axes).flat[0].figure.savefig(
            buffer, format=kind, dpi=130, metadata=_UNDATED.get(kind)
        )
    return buffer.getvalue()
