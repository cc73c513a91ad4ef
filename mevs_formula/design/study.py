"""From a sample to the ``Study`` from which its errors are learnt."""

import ast
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.markers import SIZE_ARGUMENTS
from ..formula.syntax import names_in, text_of
from ..measurement.kinds import declared_kind
from ..measurement.laws import frozen
from ..measurement.learning.study import Readings, Study
from ..offers import Offer
from .categories import column_at, factor_readings
from .conditioning import exact_covariates, outcomes
from .dates import learn_date_unit
from .response import Response
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec, require_finite


def study_of(spec: ModelSpec, sample: Sample, settings: Settings, response: Response, has_correlations: bool) -> Study:
    """The study of every ``me()`` on the right side. ``has_correlations`` says whether any are stated."""
    weights, method = response.row_weights, settings.method
    if external := sample.external:
        own = np.ones(external.nobs) if external.weights is None else external.weights / external.weights.mean()
        weights = np.append(weights, own)
    study: Study = Study(
        sample.nobs,
        weights,
        sample.joint_sampling,
        response.columns,
        lambda: exact_covariates(_with_columns(spec, sample, study), sample, response, study),
        lambda: outcomes(spec, sample, response),
        spec.learnt.findings,
        wants_linear_prediction=method is not None and method.corrects and Offer.PREDICTION in method.allows,
        needs_classical=has_correlations or _needs_classical(settings),
        conventions=settings.conventions,
        is_follow_up=response.IS_FOLLOW_UP,
    )
    for label, declared in spec.formula.declarations.items():
        if label in spec.factors:
            study.factors.append(factor_readings(spec, sample, study, label))
            continue
        values = np.array([_with_blanks(spec, sample, node, label) for node in declared.readings])
        if np.ptp(np.nanmean(values[:, : sample.nobs], axis=0)) == 0:
            raise MEVSError(f"{label} is constant in the rows used. Remove it.")
        arguments = {name: argument(spec, sample, label, name, node) for name, node in declared.arguments.items()}
        study.variables.append(Readings(label, values, arguments, study, kind=declared_kind(arguments)))
    return study


def _needs_classical(settings: Settings) -> bool:
    """Whether the method will need W = X + U, and could not do with the true value's distribution given W."""
    if settings.method is not None:
        return settings.method.allows.isdisjoint({Offer.POSTERIOR, Offer.PREDICTION})
    # Only a response with a mean can be averaged over a posterior, and a working density asks for another method.
    return settings.working_density is not None or Offer.MEAN not in settings.response.OFFERS


def _with_columns(spec: ModelSpec, sample: Sample, study: Study) -> ModelSpec:
    """What is learnt of the true values' terms must wait for their errors, and the exact terms need not."""
    if spec.learnt.is_complete:
        return spec
    main = slice(sample.nobs)
    stand_ins = {own.label: _stand_in(own)[main] for own in study.variables}
    stand_ins |= {own.label: column_at(spec.factors[own.label], own.values[0, main]) for own in study.factors}
    draft = ModelSpec.blank(spec.formula)
    draft.learnt.factors = spec.factors
    learn_date_unit(draft, sample.values)
    draft.learn(sample.values | stand_ins, sample.nobs)
    return draft


def _stand_in(readings: Readings) -> Array:
    """The first reading, on the true value's scale if there is another."""
    truth, first = readings.arguments.get("truth", np.zeros(0)), readings.first
    if len(np.unique(known := truth[np.isfinite(truth)])) < 2:
        return first
    return np.quantile(known, (np.argsort(np.argsort(first)) + 0.5) / len(first))


def argument(spec: ModelSpec, sample: Sample, label: str, name: str, node: ast.expr) -> Any:
    if name == "truth":
        return _with_blanks(spec, sample, node, "truth=")
    if name == "instrument":
        return _instruments(spec, sample, label, node)
    if name not in SIZE_ARGUMENTS:
        return frozen(spec.evaluate(node, sample.values))
    if name in ("sd", "var") and np.shape(spec.evaluate(node, sample.values))[1:] > (1,):
        raise MEVSError(
            f"{name}= of {label} holds several columns, and an error has one size in each row. For unequal error bars "
            f"give their mean, as in {name}=(lo + hi)/2."
        )
    size = spec.vector(node, sample.values, sample.nobs, f"{name}= of {label}")
    if len(rows := sample.index[size < 0]) and name != "reliability":
        where = (
            f": {text_of(node)} is below 0 in {len(rows)} of the rows, first at index {', '.join(map(str, rows[:5]))}"
        )
        raise MEVSError(
            f"{name}= of {label} is negative ({size.min():g}){where * bool(np.ptp(size))}. It must be 0 (exact) "
            f"or more; make a code for a missing value blank."
        )
    return size


def _with_blanks(spec: ModelSpec, sample: Sample, node: ast.expr, role: str) -> Array:
    """A column of all the study's rows. It may be blank where its inputs are, but not where a function failed."""
    inputs = [sample.values[name] for name in names_in(node) if name in sample.values]
    column = spec.evaluate.numbers(node, sample.values, role)
    if column.shape != (sample.nobs,):
        raise MEVSError(f"{role} needs one number for each row, which {text_of(node)} does not give.")
    blank = np.any([np.zeros(sample.nobs), *(np.isnan(c) for c in inputs if c.dtype == float)], axis=0)
    require_finite(column[~blank], text_of(node))
    outside = _with_blanks(spec, sample.external, node, role) if sample.external else np.zeros(0)
    return np.append(np.where(blank, np.nan, column), outside)


def _instruments(spec: ModelSpec, sample: Sample, label: str, node: ast.expr) -> Array:
    columns_in = spec.formula.scope.columns_in
    error_prone = [reading for declared in spec.formula.declarations.values() for reading in declared.readings]
    if set(columns_in(node)) & set(columns_in(*error_prone, spec.formula.response)):
        raise MEVSError(f"The instrument of {label} reads the response or a me() column. Use another.")
    instruments = spec.evaluate.numbers(node, sample.values, "instrument=")
    if instruments.shape[:1] != (sample.nobs,):
        raise MEVSError(f"instrument= of {label} must be a column, or several in cbind().")
    require_finite(instruments, text_of(node))
    return instruments.reshape(sample.nobs, -1).T
