"""The opening paragraphs, which an ethics committee reads."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from optdes.common.arrays import Array, pool_equal
from optdes.common.display import number, rough
from optdes.compiled.layout import Layout
from optdes.design import sort_order
from optdes.inputs.factors import describe
from optdes.inputs.sheets import spare_name
from optdes.models import Binomial, Gamma, Model, NegativeBinomial, Normal, PoissonGamma, Regression
from optdes.models.wording import analysis_of, describe_effects
from optdes.output.digits import printed_settings
from optdes.planning.result import Plan
from optdes.problem import Problem
from optdes.report.words import Words
from optdes.sizing.draws import expected_responses
from optdes.sizing.power import Power

Z_95 = 1.96
_LARGEST_LOG = 700  # whose exponential is still a float
_FEW = 6  # groups or settings that a sentence can list; more are left to the tables


def protocol_paragraphs(
    problem: Problem,
    layout: Layout,
    plan: Plan | None,
    tested: Power | None,
    words: Words,
    shows_sheet: bool,
) -> dict[str, str]:
    """By heading. `layout` has all the study's runs. `plan` is None for a user's own sheet."""
    has_guess = problem.model.beta is not None or problem.robust is not None
    outcome = "" if words.outcome is None else f"The outcome is {words.outcome}."
    parts = {
        "Decision": [outcome, _decision(problem, layout, tested), _goal(plan)],
        "Design": [_design(problem, layout, plan), _observed(problem), _dropout(problem, layout)],
        "Effect": ["" if tested is None else _effect(tested)],
        "Expected responses": [_expected(problem, layout, words.outcome) if has_guess else ""],
        "Variability": [variability_paragraph(problem)],
        "Analysis": [_model(problem), "" if tested is None else _test(tested)],
        "Allocation": [_randomisation(plan, shows_sheet)],
    }
    texts = {heading: " ".join(filter(None, sentences)) for heading, sentences in parts.items()}
    return {heading: words.put_in(text) for heading, text in texts.items() if text}


def variability_paragraph(problem: Problem) -> str:
    sentences = [_variability(problem.compiled.regression), *_uncertainty(problem)]
    return " ".join(filter(None, sentences))


def _decision(problem: Problem, layout: Layout, tested: Power | None) -> str:
    has_units = problem.compiled.regression.has_units
    size = f"{layout.units:,} units" if has_units else f"{layout.size:,.0f} runs"
    text = f"The study will have {size}."
    if tested is None:
        return text
    hypothesis = tested._planned.hypothesis
    aim = f"to show that {hypothesis.claim()}, if in truth {tested._effect(digits=3)}"
    is_plain = len(hypothesis) == 1 and hypothesis.margins is None and not hypothesis.has_margin
    if is_plain and problem.robust is None and hypothesis.subject == hypothesis.labels[0]:
        (value,) = tested.effect.values()
        aim = f"to detect {hypothesis.ratio(value) or f'an effect of {rough(value)}'}"
    text += f" It then has a chance of {_percent(tested.power)} {aim}. That chance is its power."
    if tested.robust_power is not None:
        text += f" It is {_percent(tested.robust_power)} {tested._robust_basis()}."
    return text


def _effect(tested: Power) -> str:
    """The effect assumed, and whether it is the one that a pilot found."""
    hypothesis, pilot = tested._planned.hypothesis, tested.problem.model._stated("pilot") or {}
    text = f"The effect assumed is {tested._effect(digits=3)}."
    if hypothesis.subject not in pilot:
        return text
    (estimate, error), regression = pilot[hypothesis.subject], tested.problem.compiled.regression
    found, (low, high) = hypothesis.ratio(estimate), estimate + Z_95 * error * np.array([-1, 1])
    if found is not None:
        low, high = np.exp(np.minimum([low, high], _LARGEST_LOG))
    found, interval = (
        found or rough(estimate),
        f"a 95% interval from {rough(low, 2)} to {rough(high, 2)}",
    )
    if np.isclose(regression.theta[regression.names.index(hypothesis.subject)], estimate):
        return (
            f"{text} That is the pilot's own estimate, and not an effect that was judged worth "
            f"detecting. The pilot found {found} with {interval}, so the true effect may be far "
            "smaller."
        )
    return (
        f"{text} That is the effect worth detecting, and not an estimate. The pilot found "
        f"{found}, with {interval}."
    )


def _observed(problem: Problem) -> str:
    law = problem.compiled.observed
    return "" if law is None else f"These variables are recorded, but not chosen: {law.describe()}."


def expected_table(problem: Problem, layout: Layout) -> pd.DataFrame:
    """Each different setting, its observations, and the mean response there."""
    factors = problem.region.factors
    points, totals, expected = _settings(problem, layout)
    table = printed_settings(problem.compiled, points)
    table[spare_name("observations", factors.names)] = totals.astype(int)
    nouns = [f"expected {x}" for x in problem.model._responses] or [expected_noun(problem.model)]
    for noun, means in zip(nouns, expected.T):
        table[spare_name(noun, factors.names)] = list(map(rough, means))
    return table


def expected_noun(model: Model) -> str:
    return "expected count" if model.counts else "expected response"


def _settings(problem: Problem, layout: Layout) -> tuple[Array, Array, Array]:
    compiled = problem.compiled
    points, totals = pool_equal(layout.points, layout.totals)
    order = sort_order(problem.region.factors, points)
    expected = expected_responses(compiled.regression, points[order], compiled.scenario.centre)
    return points[order], totals[order], expected


def _named(problem: Problem, points: Array) -> list[str]:
    return list(map(describe, printed_settings(problem.compiled, points).to_dict("records")))


def _joined(parts: Sequence[str]) -> str:
    """Parts that have commas of their own are set apart by semicolons."""
    if any(", " in part for part in parts):
        return "; ".join(parts)
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _design(problem: Problem, layout: Layout, plan: Plan | None) -> str:
    if problem.compiled.regression.has_units:
        text = _units(problem, layout)
    else:
        points, totals = pool_equal(layout.points, layout.totals)
        text = f"The study has {layout.size:,.0f} independent runs at {len(points):,} settings"
        if len(points) <= _FEW:
            named = _named(problem, points)
            text += ": " + _joined([f"{n:,.0f} at {name}" for n, name in zip(totals, named)])
        text += "."
    if plan is not None and plan.existing_runs:
        text += f" Of the observations, {plan.existing_runs:,} have been made already."
    if plan is not None and problem.units is not None and problem.units.has_costs:
        text += f" The cost is {plan.cost:,.7g}."
    return text


def _units(problem: Problem, layout: Layout) -> str:
    factors, sizes = problem.region.factors, np.bincount(layout.kinds, layout.counts)
    each = f"{sizes.min():g}" + (f" to {sizes.max():g}" if np.ptp(sizes) else "")
    text = (
        f"The study has {layout.units:,} units, each with {each} "
        f"{'observation' if each == '1' else 'observations'} ({layout.size:,.0f} in all)."
    )
    within, is_between = layout.varying()
    firsts, between = layout.firsts, np.flatnonzero(is_between)
    if len(between):
        names = [factors.names[j] for j in between]
        _, leaders, groups = np.unique(
            firsts[:, between], axis=0, return_index=True, return_inverse=True
        )
        text += f" They form {len(leaders):,} parallel groups by {_joined(names)}"
        if len(leaders) <= _FEW:
            settings = printed_settings(problem.compiled, firsts[leaders]).to_dict("records")
            arms = [describe({name: setting[name] for name in names}) for setting in settings]
            counts = np.bincount(groups, layout.copies)
            text += ": " + _joined([f"{n:,.0f} with {arm}" for n, arm in zip(counts, arms)])
        text += "."
    schedule = {} if problem.units is None else problem.units.schedule
    if schedule:
        visits = [factors.describe_values({name: list(at)}) for name, at in schedule.items()]
        text += f" Every unit follows the schedule {' with '.join(visits)}."
    free = [n for n, varies in zip(factors.names, within) if varies and n not in schedule]
    if free:
        text += f" Within a unit, {_joined(free)} {'vary' if len(free) > 1 else 'varies'}."
    return text


def _model(problem: Problem) -> str:
    model = problem.model
    text = model._function_text or "of a Python function"
    form = f"the {model.link} link and the terms {text}"
    if model.mean:
        form = f"the {'means' if model._responses else 'mean'} {text}"
    exposure = "" if model.exposure is None else f"; the exposure is {number(model.exposure)}"
    if isinstance(model, Binomial) and model._trials != 1:
        exposure = f"; each observation has {model._trials} trials"
    analysis = analysis_of(problem.compiled.regression)
    fitted = "" if analysis is None else f" The analysis is by {analysis}."
    scaling = problem.compiled.regression.scaling
    coded = f" The factors are coded: {scaling.describe()}." if scaling.scales else ""
    facts = {} if model._stated("ode") is None else model._stated("ode")._describe()
    equations = "".join(f" The {name.lower()} are: {words}." for name, words in facts.items())
    return f"The model is {model.family}, with {form}{exposure}.{equations}{coded}{fitted}"


def _expected(problem: Problem, layout: Layout, outcome: str | None) -> str:
    points, _, expected = _settings(problem, layout)
    if problem.model._responses:
        return " ".join(
            f"The expected {name} ranges from {rough(means.min())} to {rough(means.max())}."
            for name, means in zip(problem.model._responses, expected.T)
        )
    subject = f"The {expected_noun(problem.model)} of one observation"
    if outcome is not None and problem.model.counts:
        subject = f"The expected number of {outcome} in one observation"
    if problem.robust is not None:
        subject += ", at the centre of the parameter values,"
    if len(points) > _FEW:
        return f"{subject} ranges from {rough(expected.min())} to {rough(expected.max())}."
    named = _named(problem, points)
    return (
        f"{subject} is {_joined([f'{rough(x)} at {at}' for x, at in zip(expected.flat, named)])}."
    )


def _variability(regression: Regression) -> str:
    model = regression.model
    match model:
        case PoissonGamma(shape=shape, overdispersion=extra):
            text = (
                f"The units' rates are taken to differ with a coefficient of variation of "
                f"{rough(shape**-0.5)} (shape {rough(shape)}), and a unit's counts to have "
                + (f"an overdispersion of {rough(extra)}" if extra else "no overdispersion")
            )
        case NegativeBinomial(shape=shape):
            text = f"The variance is taken to be mean + mean²/shape, with shape {rough(shape)}"
        case Gamma(shape=shape):
            text = f"The coefficient of variation is taken to be {rough(shape**-0.5)}"
        case Normal(sigma=sigma, unit_sigma=between):
            size = sigma if isinstance(sigma, str) else _each(sigma, lambda x: rough(x, 4))
            text = f"The residual standard deviation is taken to be {size}"
            if model._cv is not None:
                share = _each(model._cv, lambda x: f"{rough(100 * x)}% of the mean")
                text += f", with a further error of {share}"
            if model._error_correlation:
                pairs = [x for x in regression.errors.variances if x.high == 1]
                text += f", and with {describe({x.name: x.value for x in pairs})} among the errors"
            if between == np.inf:
                text += ", and the blocks to be fixed"
        case _ if regression.effects:
            text = f"Given a unit's effects, its responses are taken to be {model.family}"
        case _:
            text = (
                f"The responses are taken to vary only as much as the {model.family} distribution "
                "implies"
            )
    if regression.effects:
        scale = "" if model.link == "identity" else f"On the {model.link} scale, "
        effects = scale + describe_effects(regression.effects)
        text += f". {effects[0].upper()}{effects[1:]}"
    if model.source is None:
        return f"{text}. This variability is an assumption, for which no source was given."
    return f"{text}. This variability comes from {model.source.rstrip('.')}."


def _each(sizes: float | Mapping[str, float], word: Callable[[float], str]) -> str:
    """One size, or that of each response."""
    if not isinstance(sizes, Mapping):
        return word(sizes)
    return _joined([f"{word(size)} for {name}" for name, size in sizes.items()])


def _uncertainty(problem: Problem) -> list[str]:
    openings = {"Prior": "The prior is", "Ranges": "The plan guards against the worst of"}
    return [f"{openings[k]}: {text}." for k, text in problem.compiled.scenario.describe().items()]


def _test(tested: Power) -> str:
    hypothesis = tested._planned.hypothesis
    article = "a " if hypothesis.kind().endswith("test") else ""
    text = (
        f"The study is to show that {hypothesis.claim()}. This will be judged by "
        f"{article}{hypothesis.kind()} {hypothesis.level()}. The power is "
        f"{_percent(tested.power)} ({tested._basis()})"
    )
    if tested.simulated_power is not None:
        text += f", and {tested.simulated_power:.1%} in {tested.simulations:,} simulated studies"
    if tested.simulated_level is not None:
        text += (
            f". With a true null hypothesis, {tested.simulated_level:.1%} of the same number of "
            "studies rejected it"
        )
    return f"{text}."


def _percent(power: float) -> str:
    text = f"{power:.1%}"
    return "above 99.9%" if text == "100.0%" else text


def _goal(plan: Plan | None) -> str:
    goal = None if plan is None else plan.goal
    if goal is None:
        return ""
    reached = "" if goal.standard_error is None else f"; it gives {rough(goal.reached)}"
    return f"This is the smallest plan found with {goal.describe()}{reached}."


def _dropout(problem: Problem, layout: Layout) -> str:
    if problem.units is None or problem.units.retention is None:
        return "No dropout or missing observation is allowed for."
    retention, between = problem.units.retention, problem.units.between

    def seen(shares: Sequence[float]) -> str:
        return f"{_joined([f'{100 * share:.3g}%' for share in shares])} of the units"

    if isinstance(retention, Mapping):
        groups = [f"{seen(x)} with {between[0]} = {level}" for level, x in retention.items()]
        shares = ", and ".join(groups)
    else:
        shares = seen(retention)
    return (
        f"The figures allow for dropout at random: {shares} are seen at the successive "
        f"observations, or about {layout.expected_size()[0]:,.0f} observations in all."
    )


def _randomisation(plan: Plan | None, shows_sheet: bool) -> str:
    withheld = "The list is left out of this report, so that those who recruit cannot foresee it."
    if plan is None:
        text = "The run sheet was supplied as it stands, so no randomisation seed is recorded here."
        return text if shows_sheet else f"{text} {withheld}"
    if shows_sheet:
        return f"The run sheet was randomised with seed {plan.seed}."
    return f"The run sheet is in random order. {withheld}"
