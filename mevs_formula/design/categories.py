"""Misclassified variables: which declarations those are, their levels, and their rates."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.contrasts import is_categorical
from ..formula.evaluate import errors_naming
from ..formula.frames import Values, is_date, is_text, take
from ..formula.levels import OTHER_SPELLING, codes_for, level_name, observed_levels
from ..formula.markers import FLAG_ARGUMENTS, Declaration
from ..formula.syntax import names_in, text_of
from ..formula.text import refuse_numbers_as_text
from ..formula.values import Column
from ..measurement.interface import Role
from ..measurement.kinds import KINDS_OF_ERROR
from ..measurement.learning.study import Readings, Study
from ..measurement.misclassification import RATE_ARGUMENTS
from .conditioning import level_codes
from .learnt import LearntFactor
from .response import Response
from .sample import Sample
from .spec import ModelSpec

#: The design is evaluated at every combination of the true levels, so their number is limited.
MOST_COMBINATIONS = 64
#: A refusal lists at most so many levels.
MOST_LISTED = 10
#: The two spellings of a logical column's levels. One with blanks is read as 0 and 1.
LOGICAL = (["0", "1"], ["False", "True"])


def _evaluated(spec: ModelSpec, node: ast.expr, values: Values, nobs: int) -> tuple[Column, Array]:
    """The expression in the rows where none of its columns is blank, and a mask (n,) of those rows."""
    inputs = {name: values[name] for name in names_in(node) if name in values}
    known = np.ones(nobs, dtype=bool)
    for column in inputs.values():
        known &= ~pd.isna(column)
    if not known.any():
        return np.zeros(0), known
    result = spec.evaluate(node, take(inputs, known))
    if not isinstance(result, pd.Categorical):
        result = np.asarray(result)
    if np.shape(result) != (known.sum(),):
        raise MEVSError(f"{text_of(node)} does not give one value for each row. Put a column inside me().")
    return result, known


def _level_names(column: Column) -> list[str]:
    _, names = observed_levels(column)
    return names


def _is_factor_or_text(column: Column) -> bool:
    return isinstance(column, pd.Categorical) or is_text(column)


def learn_factors(spec: ModelSpec, sample: Sample) -> None:
    """Record in ``spec`` which variables are misclassified, and their levels."""
    factors = spec.learnt.factors
    factors.clear()
    for label, declared in spec.formula.declarations.items():
        if len(declared.replicates(spec.formula.scope)) > 1:
            continue
        reading = spec.evaluate(declared.readings[0], sample.values)
        if np.shape(reading) != (sample.nobs,) or is_date(reading):
            continue
        if _is_misclassified(spec, declared, sample, reading):
            factors[label] = _learnt_factor(spec, declared, reading)
        elif _is_clearly_a_factor(reading):
            raise MEVSError(
                f"{label} is a factor, and error in a factor is misclassification. Give sensitivity= and "
                f"specificity=, matrix= or truth=."
            )
    _refuse_other_uses(spec)


def _is_misclassified(spec: ModelSpec, declared: Declaration, sample: Sample, reading: Column) -> bool:
    """Whether it has rates, or it and its true value are categories or the same two numbers."""
    if declared.arguments.keys() & set(RATE_ARGUMENTS):
        return True
    if "truth" not in declared.arguments:
        return False
    return _is_factor_or_text(reading) or _two_codes(spec, declared, sample, reading)


def _kinds_of_a_factor() -> list[str]:
    """What ``kind=`` may say of one."""
    return [kind.KIND for kind in KINDS_OF_ERROR if kind.ROLE is Role.FACTOR and kind.KIND]


def _has_kind_of_a_number(spec: ModelSpec, declared: Declaration) -> bool:
    """Whether it has a ``kind=`` that no factor can have."""
    if "kind" not in declared.arguments:
        return False
    name = spec.evaluate(declared.arguments["kind"], {})
    return not (isinstance(name, str) and name in _kinds_of_a_factor())


def _learnt_factor(spec: ModelSpec, declared: Declaration, reading: Column) -> LearntFactor:
    label = declared.label
    levels = _level_names(reading)
    if is_text(reading):
        refuse_numbers_as_text(text_of(declared.readings[0]), levels)
    if extra := declared.arguments.keys() & {"dist", *FLAG_ARGUMENTS}:
        raise MEVSError(f"{label} is misclassified, so {min(extra)}= does not apply to it. Drop that.")
    if _has_kind_of_a_number(spec, declared):
        allowed = " or ".join(f'"{name}"' for name in _kinds_of_a_factor())
        raise MEVSError(f"{label} is misclassified, so kind= does not apply to it, unless it is {allowed}. Drop that.")
    if not 2 <= len(levels) <= MOST_COMBINATIONS:
        noun = "values" if len(levels) > 1 else "value"
        raise MEVSError(
            f"{label} has {len(levels)} distinct {noun} in the rows used. A misclassified "
            f"variable needs 2 to {MOST_COMBINATIONS} levels; for a measurement, give sd=."
        )
    dtype = None
    if reading.dtype == bool:
        dtype = "bool"
    elif levels == ["0", "1"] and not _is_factor_or_text(reading):
        dtype = "float"
    return LearntFactor(levels, dtype, bool(getattr(reading, "ordered", False)))


def _is_clearly_a_factor(reading: Column) -> bool:
    """Text with a digit in it may be numbers that were misread, which has another refusal."""
    if isinstance(reading, pd.Categorical):
        return True
    if not is_text(reading):
        return False
    characters = "".join(_level_names(reading))
    return not any(character.isdigit() for character in characters)


def _two_codes(spec: ModelSpec, declared: Declaration, sample: Sample, reading: Array) -> bool:
    """Whether the reading takes two values, and the true value no others."""
    if _has_kind_of_a_number(spec, declared):
        return False
    codes = np.unique(reading)
    if len(codes) != 2:
        return False
    truths = []
    for part in sample.parts:
        truth, _ = _evaluated(spec, declared.arguments["truth"], part.values, part.nobs)
        truths.append(truth)
    return all(not is_text(truth) and np.isin(np.asarray(truth), codes).all() for truth in truths)


def _refuse_other_uses(spec: ModelSpec) -> None:
    """Refuse by= where it means nothing, and a misclassified variable where a continuous one is needed."""
    formula = spec.formula
    factors = spec.factors.keys()
    for label, declared in formula.declarations.items():
        has_estimated_rates = label in factors and "truth" in declared.arguments
        if "by" in declared.arguments and not has_estimated_rates:
            raise MEVSError(f"by= in {label} is for rates of misclassification estimated from truth=. Drop it.")
    continuous = [term.variable for term in formula.smooths]
    if formula.nonlinear and formula.nonlinear.remainder:
        continuous.append(formula.nonlinear.remainder)
    continuous += [node for node in formula.predictors() if set(formula.error_prone(node)) - factors]
    for node in continuous:
        if misplaced := factors & set(names_in(node)):
            raise MEVSError(
                f"The misclassified {min(misplaced)} cannot be used inside {text_of(node)}. Use it as a term, in an "
                f"interaction written with ':', or as by= of a smooth."
            )


def column_at(learnt: LearntFactor, codes: Array) -> Column:
    """The variable as the formula sees it, given its level numbers (n,). 0/1 and logical columns stay what they are."""
    if learnt.dtype:
        return codes.astype(learnt.dtype)
    return pd.Categorical.from_codes(codes.astype(int), learnt.levels, ordered=learnt.ordered)


def level_numbers(spec: ModelSpec, levels: list[str], node: ast.expr, values: Values, nobs: int) -> Array:
    """Each row's position in ``levels``, (n,). It is blank where the column is."""
    result, known = _evaluated(spec, node, values, nobs)
    levels = _spelt_like(_level_names(result), levels)
    numbers = np.full(nobs, np.nan)
    with errors_naming(node, values):
        numbers[known] = codes_for(result, levels)
    return numbers


def _spelt_like(names: list[str], levels: list[str]) -> list[str]:
    """The ``levels``; if they are logical, in the spelling that the ``names`` use."""
    if levels in LOGICAL:
        for spelling in LOGICAL:
            if set(names) <= set(spelling):
                return spelling
    return levels


def factor_readings(spec: ModelSpec, sample: Sample, study: Study, label: str) -> Readings:
    """A misclassified covariate's level numbers in all the study's rows, with any ``truth=`` and ``by=``."""
    declared = spec.formula.declarations[label]
    levels = spec.factors[label].levels

    def numbers(node: ast.expr) -> Array:
        return np.concatenate([level_numbers(spec, levels, node, part.values, part.nobs) for part in sample.parts])

    arguments: dict[str, object] = {}
    if "kind" in declared.arguments:
        arguments["kind"] = spec.evaluate(declared.arguments["kind"], {})
    if "truth" in declared.arguments:
        truth = numbers(declared.arguments["truth"])
        arguments["truth"] = truth
        if by := declared.arguments.get("by"):
            codes, names = _strata_of_rates(spec, sample, study, by)
            _require_strata(label, text_of(by), truth, codes)
            arguments["by"] = codes
            arguments["strata"] = [f" where {text_of(by)} is {name}" for name in names]
    observed = numbers(declared.readings[0])
    return Readings(label, observed[None], arguments, study, Role.FACTOR, levels=levels)


def _strata_of_rates(spec: ModelSpec, sample: Sample, study: Study, by: ast.expr) -> tuple[Array, list[str]]:
    """The level number of ``by=`` in all the study's rows, and the levels' names."""
    # This refuses what is not a column.
    _evaluated(spec, by, sample.values, sample.nobs)
    codes, names = level_codes(spec, sample, by)
    if not study.conventions.conditions_on_everything:
        codes[sample.nobs :] = np.nan
    return codes, names


def _require_strata(label: str, by: str, truth: Array, codes: Array) -> None:
    validated = np.isfinite(truth)
    if validated.any() and np.isnan(codes[validated]).all():
        raise MEVSError(
            f"by={by} in {label} needs {by} in the validated rows, and all of them lack it or have other levels. Add "
            f"it to validation=, or state the rates."
        )


def with_stated_rates(spec: ModelSpec, sample: Sample, readings: Readings) -> Readings:
    """A factor's readings with any rates that its declaration states."""
    declared = spec.formula.declarations[readings.label]
    if declared.arguments.keys() & {"truth", "kind"}:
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
    if np.ndim(result) == 1 and is_categorical(result):
        names = _level_names(result)
        if len(names) == 2:
            levels = names
    arguments = _rates(spec, sample, declared, levels) | {"trials": response.trials}
    return Readings(declared.label, response.per_trial[None], arguments, study, Role.RESPONSE, levels=levels)


def _rates(spec: ModelSpec, sample: Sample, declared: Declaration, levels: list[str]) -> dict[str, object]:
    """The rates that a declaration states: a matrix, or a sensitivity and a specificity for each row."""
    if "matrix" not in declared.arguments:
        return {
            name: spec.vector(node, sample.values, sample.nobs, f"{name}= of {declared.label}")
            for name, node in declared.arguments.items()
        }
    given = spec.evaluate.labelled(declared.arguments["matrix"], sample.values)
    return {"matrix": in_level_order(declared.label, given, levels)}


def in_level_order(label: str, matrix: object, levels: list[str]) -> object:
    """A labelled ``matrix`` of rates, put in the order of the ``levels``. Any other stays as it is."""
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    positions = []
    for axis in matrix.axes:
        names = _as_levels(axis, levels)
        if sorted(names) != sorted(levels):
            raise MEVSError(
                f"The labels of matrix= of {label} ({', '.join(names[:MOST_LISTED])}) do not match the levels that "
                f"occur ({', '.join(levels[:MOST_LISTED])}). Label its rows (observed) and its columns (true) by those."
            )
        positions.append([names.index(level) for level in levels])
    return matrix.to_numpy()[np.ix_(*positions)]


def _as_levels(axis: pd.Index, levels: list[str]) -> list[str]:
    """The labels of one axis of a matrix, spelt as the ``levels`` are."""
    names = []
    for value in axis:
        name = level_name(value)
        if OTHER_SPELLING.get(name) in levels:
            name = OTHER_SPELLING[name]
        names.append(name)
    if levels in LOGICAL and sorted(names) in LOGICAL:
        level_of = dict(zip(sorted(names), levels))
        names = [level_of[name] for name in names]
    is_unlabelled = isinstance(axis, pd.RangeIndex) and sorted(names) != sorted(levels)
    if is_unlabelled and len(names) == len(levels):
        return levels
    return names
