"""A fitted model and its pilot's layout as the tables of a problem file."""

import json
import re
from collections.abc import Mapping

import pandas as pd

from optdes.inference.pilot import schedule_length
from optdes.inputs.expressions import quote
from optdes.inputs.factors import FactorSpec
from optdes.models import Model
from optdes.models.formula import response_of
from optdes.units import Units

_DIGITS = 10  # of an estimate: far more than it knows, and short enough to read
_LIKE_REPLICATES = re.compile("counts?", re.IGNORECASE)


def toml(value: object) -> str:
    """Text, a number, or a list or mapping of them, as TOML writes it."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    text = json.dumps(value, ensure_ascii=False)
    return text.removesuffix(".0") if isinstance(value, float) else text


def escaped(text: str, to_ascii: bool = False) -> str:
    """Without the control characters that TOML forbids, and if asked with nothing beyond ASCII."""

    def escape(match: re.Match[str]) -> str:
        code = ord(match[0])
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    return re.sub(r"[^\t\n -~]" if to_ascii else r"[\0-\x08\x0b-\x1f\x7f]", escape, text)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else toml(name)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def model_table(model: Model, exposure_remark: str) -> str:
    assert isinstance(model.beta, Mapping)
    formula, response = model.formula, response_of(model.formula)
    if response is not None and _LIKE_REPLICATES.fullmatch(response):
        formula = f"{quote(response)} ~ {formula}"  # so that no sheet's column is taken for runs
    lines = ["[model]", f"family = {toml(model.family)}", f"formula = {toml(formula)}"]
    lines.append(f"beta = {toml({name: _rounded(x) for name, x in model.beta.items()})}")
    for name in ("shape", "overdispersion"):
        value = getattr(model, name, 0)
        if value:
            lines.append(f"{name} = {toml(_rounded(value))}")
    effect = model.unit_effect
    if effect is not None:
        lines.append(f"m = {effect.size}  # observations per unit in the new study")
    exposure = model.exposure
    if exposure is not None:
        exposure = exposure if isinstance(exposure, str) else _rounded(exposure)
        lines.append(f"exposure = {toml(exposure)}  # {exposure_remark}")
    if model.source is not None:
        lines.append(f"source = {toml(model.source)}")
    if model.robust_ratios:
        ratios = {name: _rounded(x) for name, x in model.robust_ratios.items()}
        lines.append(f"robust_ratios = {toml(ratios)}  # robust standard errors over the model's")
    if model.pilot:
        pairs = {name: list(map(_rounded, pair)) for name, pair in model.pilot.items()}
        lines.append(f"pilot = {toml(pairs)}  # its estimates and their standard errors")
    if model.caveats:
        lines.append(f"caveats = {toml(model.caveats)}")
    return "\n".join(lines)


def region_table(region: Mapping[str, FactorSpec]) -> str:
    remark = "# As in the pilot. Plans choose among these values, so keep only what can be set."
    lines = [f"{_key(name)} = {toml(values)}" for name, values in region.items()]
    return "\n".join([remark, "[region.factors]", *lines])


def observed_table(draws: pd.DataFrame) -> str:
    lines = [f"{_key(str(name))} = {toml(column.tolist())}" for name, column in draws.items()]
    return "\n".join(["[observed.draws]  # as in the pilot; nobody chooses these", *lines])


def units_table(units: Units, m: int) -> str:
    """The `[units]` table for units of m, or "" if the pilot shows no rule."""
    lines = [f"between = {toml(units.between)}"] if units.between else []
    if units.schedule:
        ordered = [f"schedule = {toml(units.schedule)}"]
        if units.retention is not None:
            ordered.append(f"retention = {toml(units.retention)}")
        if m == schedule_length(units):
            lines += ["# Take a factor out of the schedule to have its values chosen.", *ordered]
        else:
            lines += [f"# To fix a schedule, give it {m} values. The pilot's was:"]
            lines += [f"# {line}" for line in ordered]
    return "\n".join(["[units]  # as in the pilot", *lines]) if lines else ""
