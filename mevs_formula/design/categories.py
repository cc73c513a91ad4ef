"""Misclassified variables: which declarations those are, their levels, and their rates."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.contrasts import is_categorical
from ..formula.evaluate import errors_naming
from ..formula.frames import Values, is_date, is_text, take
from ..formula.levels import OTHER_SPELLING, codes_for, level_name, observed_levels
from ..formula.markers import Declaration
from ..formula.syntax import names_in, text_of
from ..formula.text import refuse_numbers_as_text
from ..measurement.interface import Role
from ..measurement.learning.study import Readings, Study
from ..measurement.misclassification import RATE_ARGUMENTS
from .conditioning import level_codes
from .learnt import LearntFactor
from .response import Response
from .sample import Sample
from .spec import ModelSpec

MOST_COMBINATIONS = 64
LOGICAL = (["0", "1"], ["False", "True"])


def _evaluated(spec: ModelSpec, node: ast.expr, values: Values, nobs: int) -> tuple[Any, Array]:
    """In the rows where none of its columns is blank, and which those are."""
    own = {name: values[name] for name in names_in(node) if name in values}
    known = ~np.any([np.zeros(nobs), *(pd.isna(column) for column in own.values())], axis=0)
    result = spec.evaluate(node, take(own, known)) if known.any() else np.zeros(0)
    result = result if isinstance(result, pd.Categorical) else np.asarray(result)
    if np.shape(result) != (known.sum(),):
        raise MEVSError(f"{text_of(node)} does not give one value for each row. Put a column inside me().")
    return result, known


def learn_factors(spec: ModelSpec, sample: Sample) -> None:
    """A variable is misclassified if it has rates, or if it and its true value are categories or two numbers."""
    factors = spec.learnt.factors
    factors.clear()
    for label, declared in spec.formula.declarations.items():
        given = declared.arguments.keys()
        if len(declared.readings) > 1:
            continue
        reading = spec.evaluate(declared.readings[0], sample.values)
        if np.shape(reading) != (sample.nobs,) or is_date(reading):
            continue
        categories, levels = isinstance(reading, pd.Categorical) or is_text(reading), None
        if given & set(RATE_ARGUMENTS) or (
            "truth" in given and (categories or _two_codes(spec, declared, sample, reading))
        ):
            levels = observed_levels(reading)[1]
        elif isinstance(reading, pd.Categorical) or (
            categories and not any(map(_has_digit, observed_levels(reading)[1]))
        ):
            raise MEVSError(
                f"{label} is a factor, and error in a factor is misclassification. Give sensitivity= and "
                f"specificity=, matrix= or truth=."
            )
        if levels is None:
            continue
        if is_text(reading):
            refuse_numbers_as_text(text_of(declared.readings[0]), levels)
        if extra := given & {"dist", "kind"}:
            raise MEVSError(f"{label} is misclassified, so {min(extra)}= does not apply to it. Drop that.")
        if not 2 <= len(levels) <= MOST_COMBINATIONS:
            raise MEVSError(
                f"{label} has {len(levels)} distinct value{'s' * (len(levels) > 1)} in the rows used. A misclassified "
                f"variable needs 2 to {MOST_COMBINATIONS} levels; for a measurement, give sd=."
            )
        plain = "bool" if reading.dtype == bool else "float" if not categories and levels == ["0", "1"] else None
        factors[label] = LearntFactor(levels, plain, bool(getattr(reading, "ordered", False)))
    _refuse_other_uses(spec)


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _two_codes(spec: ModelSpec, declared: Declaration, sample: Sample, reading: Array) -> bool:
    if "kind" in declared.arguments or len(codes := np.unique(reading)) != 2:
        return False
    parts = [own for own in (sample, sample.external) if own]
    truths = [_evaluated(spec, declared.arguments["truth"], own.values, own.nobs)[0] for own in parts]
    return all(not is_text(truth) and np.isin(np.asarray(truth), codes).all() for truth in truths)


def _refuse_other_uses(spec: ModelSpec) -> None:
    formula, factors = spec.formula, spec.factors
    for label, declared in formula.declarations.items():
        if "by" in declared.arguments and not (label in factors and "truth" in declared.arguments):
            raise MEVSError(f"by= in {label} is for rates of misclassification estimated from truth=. Drop it.")
    inside = [term.variable for term in formula.smooths] + [formula.nonlinear.remainder if formula.nonlinear else None]
    mixed = [node for node in formula.predictors() if set(formula.error_prone(node)) - factors.keys()]
    for node in filter(None, inside + mixed):
        if found := factors.keys() & set(names_in(node)):
            raise MEVSError(
                f"The misclassified {min(found)} cannot be used inside {text_of(node)}. Use it as a term, in an "
                f"interaction written with ':', or as by= of a smooth."
            )


def column_at(learnt: LearntFactor, codes: Array) -> Any:
    """The variable as the formula sees it. 0/1 and logical columns stay what they are."""
    if learnt.dtype:
        return codes.astype(learnt.dtype)
    return pd.Categorical.from_codes(codes.astype(int), learnt.levels, ordered=learnt.ordered)


def level_numbers(spec: ModelSpec, levels: list[str], node: ast.expr, values: Values, nobs: int) -> Array:
    """Blank where the column is."""
    (result, known), numbers = _evaluated(spec, node, values, nobs), np.full(nobs, np.nan)
    names = observed_levels(result)[1]
    # A logical column with blanks is read as 0 and 1.
    same = next((own for own in LOGICAL if levels in LOGICAL and set(names) <= set(own)), levels)
    with errors_naming(node, values):
        numbers[known] = codes_for(result, same)
    return numbers


def factor_readings(spec: ModelSpec, sample: Sample, study: Study, label: str) -> Readings:
    declared, levels = spec.formula.declarations[label], spec.factors[label].levels

    def numbers(node: ast.expr) -> Array:
        parts = [own for own in (sample, sample.external) if own]
        return np.concatenate([level_numbers(spec, levels, node, own.values, own.nobs) for own in parts])

    arguments: dict[str, Any] = {}
    if "truth" in declared.arguments:
        arguments["truth"] = numbers(declared.arguments["truth"])
    if by := declared.arguments.get("by"):
        _evaluated(spec, by, sample.values, sample.nobs)
        arguments["by"], names = level_codes(spec, sample, by)
        if not study.conventions.conditions_on_everything:
            arguments["by"][sample.nobs :] = np.nan
        arguments["strata"] = [f" where {text_of(by)} is {name}" for name in names]
        _require_strata(label, text_of(by), arguments)
    return Readings(label, numbers(declared.readings[0])[None], arguments, study, Role.FACTOR, levels=levels)


def _require_strata(label: str, by: str, arguments: dict[str, Any]) -> None:
    validated = np.isfinite(arguments["truth"])
    if validated.any() and np.isnan(arguments["by"][validated]).all():
        raise MEVSError(
            f"by={by} in {label} needs {by} in the validated rows, and all of them lack it or have other levels. Add "
            f"it to validation=, or state the rates."
        )


def with_stated_rates(spec: ModelSpec, sample: Sample, readings: Readings) -> Readings:
    """A factor's readings with any rates that its declaration states."""
    declared = spec.formula.declarations[readings.label]
    if "truth" in declared.arguments:
        return readings
    return replace(readings, arguments=_rates(spec, sample, declared, readings.levels))


def response_rate_readings(
    spec: ModelSpec, sample: Sample, study: Study, response: Response, declared: Declaration
) -> Readings:
    """The readings of a response that is ``declared`` with rates of misclassification."""
    if response.family.kind != "binomial" or not response.family.has_law or spec.formula.nonlinear:
        raise MEVSError(f'A misclassified response, {declared.label}, needs family="binomial" and no start=.')
    levels = ["0", "1"]
    result = spec.evaluate(spec.formula.response, sample.values)
    if np.ndim(result) == 1 and is_categorical(result) and len(observed_levels(result)[1]) == 2:
        levels = observed_levels(result)[1]
    arguments = _rates(spec, sample, declared, levels) | {"trials": response.trials}
    return Readings(declared.label, response.per_trial[None], arguments, study, Role.RESPONSE, levels=levels)


def _rates(spec: ModelSpec, sample: Sample, declared: Declaration, levels: list[str]) -> dict[str, Any]:
    if (node := declared.arguments.get("matrix")) is None:
        return {
            name: spec.vector(node, sample.values, sample.nobs, f"{name}= of {declared.label}")
            for name, node in declared.arguments.items()
        }
    given = spec.evaluate.labelled(node, sample.values)
    return {"matrix": in_level_order(declared.label, given, levels)}


def in_level_order(label: str, matrix: Any, levels: list[str]) -> Any:
    """A labelled ``matrix`` of rates, put in the order of the ``levels``. Any other stays as it is."""
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    positions = []
    for axis in matrix.axes:
        names = [level_name(name) for name in axis]
        names = [OTHER_SPELLING[name] if OTHER_SPELLING.get(name) in levels else name for name in names]
        if levels in LOGICAL and sorted(names) in LOGICAL:
            names = [levels[sorted(names).index(name)] for name in names]
        if isinstance(axis, pd.RangeIndex) and sorted(names) != sorted(levels) and len(names) == len(levels):
            names = levels
        if sorted(names) != sorted(levels):
            raise MEVSError(
                f"The labels of matrix= of {label} ({', '.join(names[:10])}) do not match the levels that occur "
                f"({', '.join(levels[:10])}). Label its rows (observed) and its columns (true) by those."
            )
        positions.append([names.index(level) for level in levels])
    return matrix.to_numpy()[np.ix_(*positions)]
