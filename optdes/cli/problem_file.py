"""The TOML problem file. It uses Python's words and never runs code."""

import dataclasses
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import Any

from optdes.common import caps, checks
from optdes.compound import Compound
from optdes.criteria import Criterion
from optdes.errors import OptdesError, unknown
from optdes.inputs.expressions import Expression, quote
from optdes.inputs.tables import read_text
from optdes.models import FAMILIES, ODE, Dose, Model, Random
from optdes.problem import Problem
from optdes.regions import Region
from optdes.uncertainty import Bayesian, Maximin, Observed, ObservedLaw
from optdes.units import Units

_FORMAT = 1
_SECTIONS = (
    "format",
    "model",
    "region",
    "units",
    "criterion",
    "weights",
    "observed",
    "bayesian",
    "maximin",
    "compound",
)
_DISTRIBUTION = ("uniform", "normal", "draws", "seed")
# Keys whose values could pass for a factor's, with their tables. In TOML a line belongs to the last
# heading above it, which is often [region.factors].
_LISTS = {
    "constraints": "[region]",
    "limits": "[weights]",
    "of": "[criterion]",
    "caveats": "[model]",
    "beta": "[model]",
    **dict.fromkeys(["between", "retention", "sizes"], "[units]"),
}
_EXAMPLES = {
    "sd": "sd = 0.5 or sd = { year = 4 }",
    "rates": 'rates = { A = "-k*A" }',
    "problems": 'problems = { emax = "emax.toml", linear = "linear.toml" }',
    "time": 'time = "t"',
    "state": 'state = "A"',
    "amount": "amount = 100",
    "at": "at = [0, 24]",
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a problem file.

    Args:
        path: A TOML file with the tables [model] and [region], or else [compound]; see
            docs/files.md.

    Returns:
        The `Problem` or the `Compound`, checked.

    Example:
        >>> import optdes as od
        >>> od.load("paper.toml").parameters  # in docs/examples
        ['Intercept', 'x1', 'x2']
    """
    return ProblemFile(path).problem


class ProblemFile:
    """A file's `problem`, and the `paths` of every file that went into it."""

    def __init__(self, path: str | os.PathLike[str], is_part: bool = False) -> None:
        if not isinstance(path, str | os.PathLike):
            raise OptdesError(f"Give the path of a problem file, not {type(path).__name__}.")
        self.paths, self._is_part = [Path(path)], is_part
        text = unicodedata.normalize("NFC", read_text(path, caps.PROBLEM_FILE_BYTES))
        try:
            self.problem = self._read(_section(_parse(text), "the file", _SECTIONS))
        except OptdesError as error:
            raise type(error)(f"{os.fspath(path)}: {error}") from None

    def _read(self, file: dict[str, Any]) -> Problem | Compound:
        if file.get("format", _FORMAT) != _FORMAT:
            raise OptdesError(
                f"This version of optdes reads format {_FORMAT}, not {file['format']}; upgrade "
                "optdes."
            )
        if "compound" in file:
            return self._compound(file)
        for name in ("model", "region"):
            if name not in file:
                raise OptdesError(f"The table [{name}] is missing; add it.")
        model = _model(file["model"])
        limits = _section(file.get("weights", {}), "[weights]", ["limits"]).get("limits", [])
        criterion = self._criterion(file.get("criterion", {}))
        models = [model] if criterion.rival is None else [model, criterion.rival]
        units = self._units(file["units"]) if "units" in file else None
        observed = self._observed(file["observed"]) if "observed" in file else None
        return Problem(
            model,
            self._region(file["region"], models, limits, units, observed),
            criterion,
            limits,
            self._robust(file),
            units,
            observed=observed,
        )

    def _criterion(self, table: Any) -> Criterion:
        options = _arguments(table, "[criterion]", Criterion)
        if "rival" in options:
            options["rival"] = _model(options["rival"], "criterion.rival")
        return Criterion(**self._with_paths(options, "over"))

    def _compound(self, file: dict[str, Any]) -> Compound:
        if self._is_part:
            raise OptdesError("A part of a compound cannot itself be a compound. List its parts.")
        for name in (name for name in file if name not in ("format", "compound")):
            raise OptdesError(
                f"A file with [compound] cannot also have [{name}]. State that in each part's file."
            )
        stated = _arguments(file["compound"], "[compound]", Compound)
        named = stated.pop("problems")
        if not isinstance(named, Mapping) or not all(isinstance(x, str) for x in named.values()):
            raise OptdesError(f"`problems` names a file for each part: {_EXAMPLES['problems']}.")
        problems: dict[str, Any] = {}
        for name in named:
            part = ProblemFile(self._with_paths(dict(named), name)[name], is_part=True)
            problems[name] = part.problem
            self.paths += part.paths[1:]
        return Compound(problems, **stated)

    def _with_paths(self, section: dict[str, Any], key: str) -> dict[str, Any]:
        """A table named by its file lies beside the problem file."""
        if isinstance(section.get(key), str):
            self.paths.append(self.paths[0].parent / section[key].replace("\\", "/"))
            return section | {key: self.paths[-1]}
        return section

    def _units(self, table: Any) -> Units:
        rules = _arguments(table, "[units]", Units)
        return Units(**self._with_paths(rules, "sequences"))

    def _observed(self, table: Any) -> Observed:
        parts = _section(table, "[observed]", _DISTRIBUTION)
        return Observed(**self._with_paths(parts, "draws"))

    def _region(
        self,
        table: Any,
        models: list[Model],
        limits: Any,
        units: Units | None,
        observed: Observed | None,
    ) -> Region:
        region = _section(table, "[region]", ["factors", "constraints", "candidates"])
        constraints = region.get("constraints", [])
        factors = region.get("factors")
        if isinstance(factors, Mapping):
            factors = {name: _factor(name, spec) for name, spec in factors.items()}
        elif "candidates" not in region or factors is not None:
            raise OptdesError("[region] needs a table [region.factors], or candidates.")
        texts = _texts(constraints) + [re.sub(r"\bmean\s*\(", "(", text) for text in _texts(limits)]
        model, *rivals = models
        texts += [quote(name) for rival in rivals for name in rival._variables]
        if units is not None:
            texts += [
                *map(quote, [*units.between, *units.schedule, *units.gap]),
                str(units.observation_cost),
            ]
        for name in _misplaced(factors or {}, model, texts):
            home = _LISTS[name.strip().casefold()]
            raise OptdesError(
                f"`{name}` stands under [region.factors], where it would be taken for a factor. "
                f"Move it under {home}. If it is a factor, give it another name."
            )
        if "candidates" not in region:
            return Region(factors or {}, constraints)
        source = self._with_paths(region, "candidates")["candidates"]
        recorded = [] if observed is None else ObservedLaw(observed, model, ()).variables.names
        chosen = [name for name in _mentioned(model, texts) if name not in recorded]
        return Region.from_candidates(source, constraints, factors=factors or chosen)

    def _robust(self, file: dict[str, Any]) -> Bayesian | Maximin | None:
        if "bayesian" in file and "maximin" in file:
            raise OptdesError("Give either [bayesian] or [maximin], and not both.")
        if "bayesian" in file:
            prior = _section(file["bayesian"], "[bayesian]", _DISTRIBUTION)
            return Bayesian(**self._with_paths(prior, "draws"))
        if "maximin" in file:
            ranges = _section(file["maximin"], "[maximin]", ["ranges", "values"])
            return Maximin(**self._with_paths(ranges, "values"))
        return None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        hint = " Use straight quotes." if set(text) & set("“”‘’") else ""
        raise OptdesError(f"This is not valid TOML: {reason}.{hint}") from None


def _section(table: Any, where: str, known: Iterable[str]) -> dict[str, Any]:
    """The table with its keys in their proper case; an unknown key is refused."""
    if not isinstance(table, Mapping):
        raise OptdesError(f"{where} must be a table of keys and values, not {str(table)[:80]!r}.")
    spellings, section = {key.casefold(): key for key in known}, {}
    for key, value in table.items():
        proper = spellings.get(key.strip().casefold())
        if proper is None:
            raise unknown(f"key in {where}:", key, spellings.values())
        if proper in section:
            raise OptdesError(f"{where} has the key '{proper}' twice; keep one.")
        section[proper] = value
    return section


def _misplaced(factors: Iterable[str], model: Model, texts: list[str]) -> list[str]:
    """The factors that have the name of a key, and that the problem does not use."""
    keys = [name for name in factors if name.strip().casefold() in _LISTS]
    used = _mentioned(model, texts) if keys else []
    return [name for name in keys if name not in used]


def _factor(name: str, spec: Any) -> Any:
    return _section(spec, f"the factor {name}", ["levels"]) if isinstance(spec, Mapping) else spec


def _model(table: Any, name: str = "model") -> Model:
    options = {kind: kind._arguments() for kind in FAMILIES.values()}
    model = _section(
        table, f"[{name}]", ["family", *(key for keys in options.values() for key in keys)]
    )
    if "family" not in model:
        raise OptdesError(f"[{name}] needs a family: {', '.join(FAMILIES)}.")
    kind = FAMILIES[checks.choice(model.pop("family"), "family", FAMILIES)]
    model = _section(model, f"[{name}] for the {kind.family} family", options[kind])
    if "random" in model:
        tables = _tables(model["random"])
        model["random"] = [Random(**_arguments(x, "[[model.random]]", Random)) for x in tables]
    if "ode" in model:
        model["ode"] = _ode(model["ode"])
    return kind(**model)


def _arguments(table: Any, where: str, kind: type) -> dict[str, Any]:
    """Those of a dataclass. One that has no default must be there."""
    fields = [field for field in dataclasses.fields(kind) if field.init]
    stated = _section(table, where, [field.name for field in fields])
    for field in fields:
        is_optional = field.default is not MISSING or field.default_factory is not MISSING
        if not is_optional and field.name not in stated:
            raise OptdesError(f"{where} needs `{field.name}`, as in {_EXAMPLES[field.name]}.")
    return stated


def _tables(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _ode(table: Any) -> ODE:
    stated = _arguments(table, "[model.ode]", ODE)
    doses = _tables(stated.pop("doses", []))
    return ODE(**stated, doses=[Dose(**_arguments(x, "[[model.ode.doses]]", Dose)) for x in doses])


def _texts(given: Any) -> list[str]:
    return [text for text in _tables(given) if isinstance(text, str)]


def _mentioned(model: Model, texts: list[str]) -> list[str]:
    """The factors a problem uses. Other columns of a table of candidates are left alone."""
    names = model._variables + [name for text in texts for name in Expression(text).names]
    return [name for name in dict.fromkeys(names) if name != "pi"]
