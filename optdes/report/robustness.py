"""How power changes with the size of the study, and if its guesses are wrong."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.common.display import table_html
from optdes.compiled.layout import Layout
from optdes.errors import listing
from optdes.output.figures import figure_bytes
from optdes.output.plots.size import plot_against_size
from optdes.report.page import image, paragraphs
from optdes.sizing.power import Power
from optdes.sizing.wald import Signal, WaldTest

_SHARES = (1.0, 0.9, 0.75, 0.5)  # of the effect
_SHARE_DRAWN = 0.75
_VARIANCES = (1.0, 1.25, 1.5, 2.0)  # times the one assumed
_COPIES = np.linspace(0.2, 2.0, 91)  # of the plan
_SCALED = "Other sizes keep this plan's proportions, so a plan made for them may differ a little."


def power_sections(tested: Power, goal: float | None) -> dict[str, str]:
    wald, layout = tested._wald, tested._layout
    signals = {share: wald.signal(layout, share) for share in _SHARES}
    labels = {1.0: "the effect assumed", _SHARE_DRAWN: f"{_SHARE_DRAWN:.0%} of it"}
    curves = {
        label: [wald.power(signals[share], copies) for copies in _COPIES]
        for share, label in labels.items()
    }
    reading = (
        "Each row has a share of the effect, measured from the null hypothesis. Each column "
        "multiplies every variance, within units and between them, by its factor."
    )
    sections = {
        "Power against size": _curve(wald, layout, "power", curves, tested.power, goal),
        "Power under a worse effect and worse variability": (
            table_html(_table(wald, signals), None) + paragraphs([reading])
        ),
    }
    if wald.problem.compiled.regression.effects:
        sections["Power if one random effect is other than assumed"] = _by_effect(wald, layout)
    return sections


def _by_effect(wald: WaldTest, layout: Layout) -> str:
    regression = wald.problem.compiled.regression

    def power(places: Array, factor: float = 1.0, exponent: float = 1.0) -> str:
        def changed(thetas: Array) -> Array:
            thetas = thetas.copy()
            thetas[:, places] = factor * thetas[:, places] ** exponent
            return thetas

        return f"{wald.power(wald.signal(layout, change=changed)):.2f}"

    rows = []
    for effect in regression.effects:
        # Each term has a row of its own, and the levels of a factor share one.
        parts = [effect.sds] if effect.random._is_among_levels else list(effect.sds[:, None])
        for places in parts:
            powers = [power(places, factor**0.5) for factor in _VARIANCES]
            rows.append([listing((regression.parameters[j] for j in places), 2), *powers])
        if effect.decay is not None:
            place = np.array([effect.decay])
            faster = [power(place, exponent=n) for n in _VARIANCES]
            slower = [power(place, exponent=1 / n) for n in _VARIANCES]
            name = regression.parameters[effect.decay]
            rows += [[f"{name}, faster", *faster], [f"{name}, slower", *slower]]
    table = pd.DataFrame(rows, columns=["changed", *(f"×{factor:g}" for factor in _VARIANCES)])
    reading = (
        "Each row changes one thing alone. For a standard deviation, the column's factor "
        "multiplies its square, the variance."
    )
    if any(effect.decay is not None for effect in regression.effects):
        reading += " For a decay, the correlation fades so many times faster or slower."
    return table_html(table, None) + paragraphs([reading])


def error_sections(wald: WaldTest, layout: Layout, reached: float, goal: float) -> dict[str, str]:
    curves = {
        "the variance assumed": reached / np.sqrt(_COPIES),
        "1.5 times that variance": reached * np.sqrt(1.5 / _COPIES),
    }
    curve = _curve(wald, layout, "standard error", curves, reached, goal)
    return {"Standard error against size": curve}


def _curve(
    wald: WaldTest,
    layout: Layout,
    quantity: str,
    curves: Mapping[str, Sequence[float] | Array],
    reached: float,
    goal: float | None,
) -> str:
    has_units = wald.problem.compiled.regression.has_units
    size, noun = (layout.units, "units") if has_units else (int(layout.size), "runs")
    table = pd.DataFrame(curves, pd.Index(size * _COPIES, name=noun))
    draw = partial(plot_against_size, table, quantity, (size, reached), goal)
    picture = image(figure_bytes(draw, "png"), f"A curve of {quantity} against size")
    return picture + paragraphs([_SCALED])


def _table(wald: WaldTest, signals: dict[float, Signal]) -> pd.DataFrame:
    hypothesis, assumed = wald.hypothesis, signals[1.0]
    columns = {"effect": [f"{share:.0%}" for share in signals]}
    if len(hypothesis) == 1:
        value = assumed.masses @ hypothesis.values(assumed.thetas)[:, 0]
        columns[f"{hypothesis.subject} ="] = [hypothesis.amount(s * value) for s in signals]
    for variance in _VARIANCES:
        heading = "variance ×1" if variance == 1 else f"×{variance:g}"
        columns[heading] = [f"{wald.power(each, 1, variance):.2f}" for each in signals.values()]
    return pd.DataFrame(columns)
