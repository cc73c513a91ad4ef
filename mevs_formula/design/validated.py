"""A model's data as its validated rows show them."""

import ast
import copy
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.contrasts import is_categorical
from ..formula.frames import Values
from ..formula.markers import Declaration
from ..formula.syntax import text_of
from ..measurement.declared import DeclaredErrors
from ..measurement.interface import MeasurementError, Role
from ..measurement.learning.chances import Chances
from ..measurement.learning.study import Readings, Study
from ..measurement.validated_rows import FEWEST_VALIDATED, KnownInRows
from .categories import column_at, level_numbers
from .response import Response
from .sample import Sample
from .spec import ModelSpec
from .study import argument

if TYPE_CHECKING:
    from .data import ModelData

Error = TypeVar("Error", bound=MeasurementError)


def validated_response_readings(
    spec: ModelSpec, sample: Sample, study: Study, response: Response, declared: Declaration
) -> Readings:
    """The readings of a response that is ``declared`` with ``truth=``, which is coded as the response is."""
    node = declared.arguments["truth"]
    levels = _response_levels(spec, sample)
    if levels:
        truth = np.sign(level_numbers(spec, levels, node, sample.values, sample.nobs))
    else:
        truth = np.asarray(argument(spec, sample, declared.label, "truth", node))[: sample.nobs]
    _check_true_response(response, truth, node)

    is_binary = response.is_binary and np.isin(truth[np.isfinite(truth)], (0, 1)).all()
    if not is_binary:
        levels = []
    elif not levels:
        levels = ["0", "1"]
    elif len(levels) > 2:
        levels = [levels[0], f"not {levels[0]}"]
    arguments: dict[str, object] = {"truth": truth}
    if "kind" in declared.arguments:
        arguments["kind"] = spec.evaluate(declared.arguments["kind"], sample.values)
    return Readings(declared.label, response.per_trial[None], arguments, study, Role.RESPONSE, levels=levels)


def _response_levels(spec: ModelSpec, sample: Sample) -> list[str]:
    """The levels of a response that is a factor, text or logical; none for numbers."""
    given = spec.evaluate(spec.formula.response, sample.values)
    if np.ndim(given) != 1 or not is_categorical(given):
        return []
    return list(spec.learn_factor(spec.formula.response, sample.values, sample.nobs)["levels"])


def _check_true_response(response: Response, truth: Array, node: ast.expr) -> None:
    """Refuse true values that the family rules out."""
    known = np.isfinite(truth)
    if known.sum() < FEWEST_VALIDATED:
        return
    name = f"truth={text_of(node)}"
    family = response.family
    if family.kind == "binomial":
        outside = (truth[known] < 0) | (truth[known] > 1)
        if response.is_binary and not family.quasi:
            outside = ~np.isin(truth[known], (0, 1))
        if outside.any():
            raise MEVSError(
                f"{name} holds {truth[known][outside][0]:g}, which the response {response.name} cannot be. Code it "
                f"as the response is, and leave it blank where it is not known."
            )
    family.check_response((truth * response.trials)[known], response.trials[known], name)


def with_chances(declared: DeclaredErrors, study: Study) -> DeclaredErrors:
    """The errors, with the chances of being validated given to those that need them."""
    if not declared.known_in_rows:
        return declared
    rows = np.all([error.pairs.known for error in declared.known_in_rows], axis=0)
    if rows.sum() < FEWEST_VALIDATED:
        labels = " and ".join(error.label for error in declared.known_in_rows)
        raise MEVSError(f"{rows.sum()} rows have the true values of all of {labels}. Validate them in the same rows.")
    chances = Chances.of(study, rows)

    def completed(error: Error) -> Error:
        if isinstance(error, KnownInRows):
            return error.given(chances, study.weights[: study.nobs])
        return error

    continuous = replace(declared.continuous, variables=list(map(completed, declared.continuous.variables)))
    response = declared.response and completed(declared.response)
    return DeclaredErrors(continuous, list(map(completed, declared.factors)), response)


def _values_with(data: "ModelData", numbers: dict[str, Array]) -> Values:
    """The data's columns, with each validated covariate at its numbers, or level numbers."""
    values = dict(data.values)
    for label in data.spec.formula.declarations.keys() & numbers.keys():
        values[label] = numbers[label]
        if label in data.spec.factors:
            values[label] = column_at(data.spec.factors[label], numbers[label])
    return values


def _true_numbers(data: "ModelData") -> dict[str, Array]:
    return {error.label: error.pairs.filled(error.stand_in) for error in data.declared.known_in_rows}


def true_values(data: "ModelData") -> Values:
    """The columns, with the true values where they are known and their stand-ins elsewhere."""
    return _values_with(data, _true_numbers(data))


def at_stand_ins(data: "ModelData") -> "ModelData":
    """Data without error, in which no row uses its true values."""
    stand_ins = {error.label: error.stand_in for error in data.declared.known_in_rows}
    return data.with_values(_values_with(data, stand_ins)).partly_corrected(0.0)


def at_true_values(data: "ModelData", weights: Array) -> "ModelData":
    """Data without error, under ``weights`` (n,) that have mean 1 and are 0 in the rows that were not validated."""
    exact = data.with_values(true_values(data)).partly_corrected(0.0)
    response = copy.copy(data.response)
    of_response = data.declared.response
    if of_response is not None:
        response.y = _true_numbers(data)[of_response.label] * response.trials
    exact.response = response.reweighted(weights)
    exact.y = exact.response.y
    exact.weights = exact.row_weights = weights
    return exact
