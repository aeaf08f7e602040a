"""A plot as the bytes of a file, drawn without pyplot."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from optdes.common import checks

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_SVG_NAME = re.compile(rb'(?:(?<= id=")|(?<=href="#)|(?<=url\(#))\w+[0-9a-f]{10}(?=[")])')


def figure_bytes(draw: Callable[[Any], Any], kind: str) -> bytes:
    """`draw` is given the function that makes a figure, and returns the axes it drew on."""
    from matplotlib.figure import Figure

    kind, buffer = checks.choice(kind, "plot format", FORMATS), io.BytesIO()
    figure = np.asarray(draw(Figure)).flat[0].figure
    figure.savefig(buffer, format=kind, dpi=130, metadata=_UNDATED.get(kind))
    return _numbered(buffer.getvalue()) if kind == "svg" else buffer.getvalue()


def _numbered(svg: bytes) -> bytes:
    """With numbers for matplotlib's random names, so that one result gives the same bytes."""
    numbers: dict[bytes, int] = {}
    return _SVG_NAME.sub(lambda name: b"optdes%d" % numbers.setdefault(name[0], len(numbers)), svg)
