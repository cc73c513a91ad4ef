"""From ``me()`` declarations and the sample to the errors' numbers."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import TypeVar, cast

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..measurement.continuous import ContinuousError
from ..measurement.declared import DeclaredErrors
from ..measurement.errors import Errors
from ..measurement.interface import MeasurementError, Role
from ..measurement.kinds import read_error
from ..measurement.learning.copies import Copies, is_copied
from ..measurement.learning.covariance import require_compatible_correlations, with_learnt_covariances
from ..measurement.learning.study import Readings, Study
from ..measurement.misclassification import Misclassification
from ..measurement.sizes import AssumedRates
from ..measurement.stated_uncertainty import Redrawn, with_stated_uncertainty
from .categories import MOST_COMBINATIONS, in_level_order, response_rate_readings, with_stated_rates
from .correlations import error_labels, response_with_error_bars, stated_correlations
from .error_cov import ErrorCov
from .response import Response
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec
from .study import argument, study_of
from .validated import validated_response_readings, with_chances

#: Sizes that replace those of the errors, by label.
Assumed = Mapping[str, float | AssumedRates | Redrawn]
Error = TypeVar("Error", bound=MeasurementError)


def read_errors(
    spec: ModelSpec, sample: Sample, settings: Settings, response: Response, assumed: Assumed
) -> tuple[Study, DeclaredErrors]:
    """Every error that the formula declares, and the study from which they were learnt."""
    stated = stated_correlations(settings.error_corr, error_labels(spec), sample)
    has_correlations = any(values.any() for values in stated.values())
    study = study_of(spec, sample, settings, response, has_correlations)

    continuous = _learnt(study, settings.error_cov, [frozenset(pair) for pair in stated])
    continuous = _with_stated_correlations(continuous, stated)
    continuous = replace(continuous, variables=[_as_assumed(error, assumed) for error in continuous.variables])

    factors = [_misclassification(with_stated_rates(spec, sample, readings)) for readings in study.factors]
    factors = [_as_assumed(error, assumed) for error in factors]

    of_response = None
    if readings := _response_readings(spec, sample, study, response, stated):
        of_response = _as_assumed(read_error(readings), assumed)
    return study, with_chances(DeclaredErrors(continuous, factors, of_response), study)


def _continuous(readings: Readings) -> ContinuousError:
    error = read_error(readings)
    assert isinstance(error, ContinuousError)
    return with_stated_uncertainty(error, readings)


def _misclassification(readings: Readings) -> Misclassification:
    error = read_error(readings)
    assert isinstance(error, Misclassification)
    return error


def _as_assumed(error: Error, assumed: Assumed) -> Error:
    if error.label not in assumed:
        return error
    size = assumed[error.label]
    if isinstance(size, Redrawn):
        assert isinstance(error, ContinuousError)
        return cast(Error, size.applied_to(error))
    if isinstance(error, Misclassification) and isinstance(size, Mapping) and "matrix" in size:
        size = {"matrix": in_level_order(error.label, size["matrix"], error.levels)}
    return cast(Error, error.assuming(size))


def _response_readings(
    spec: ModelSpec, sample: Sample, study: Study, response: Response, stated: dict[tuple[str, str], Array]
) -> Readings | None:
    declared = spec.formula.response_declaration
    if declared is None:
        return None
    if declared.truths:
        return validated_response_readings(spec, sample, study, response, declared)
    if not response_with_error_bars(spec):
        return response_rate_readings(spec, sample, study, response, declared)
    arguments = {name: argument(spec, sample, declared.label, name, node) for name, node in declared.arguments.items()}
    correlations = {first: values for (first, second), values in stated.items() if second == declared.label}
    return Readings(declared.label, response.y[None], arguments | {"correlations": correlations}, study, Role.RESPONSE)


def _learnt(study: Study, error_cov: ErrorCov, stated: list[frozenset[str]]) -> Errors:
    """Each continuous error, and the covariances that the data show. A reading that is copied counts once."""

    def from_rows(part: Study) -> Errors:
        variables = [_continuous(readings) for readings in part.variables]
        return with_learnt_covariances(_joined(variables, error_cov), part, stated)

    everything = [*study.variables, *study.factors]
    copied = [readings for readings in everything if is_copied(readings)]
    if not any(readings in copied for readings in study.variables):
        return from_rows(study)

    copies = Copies.of(study, copied)
    not_copied = [readings for readings in everything if readings not in copied]
    of_copied = from_rows(copies.merged(study, copied)).in_every_copy(copies)
    of_others = from_rows(study.of(not_copied, study))
    parts = [of_copied, of_others]
    by_label = {error.label: error for part in parts for error in part.variables}
    errors = _joined([by_label[readings.label] for readings in study.variables], error_cov)
    for part in parts:
        for pair in part.learnt:
            errors = errors.with_correlation(pair.labels, part.correlation_of(pair.labels))
    return replace(errors, learnt=of_copied.learnt + of_others.learnt)


def _joined(variables: list[ContinuousError], error_cov: ErrorCov) -> Errors:
    correlation = np.eye(len(variables))
    if len(error_cov.correlations):
        correlation += error_cov.among([error.label for error in variables]).toarray()
    return Errors(variables, correlation[:, :, None])


def _with_stated_correlations(errors: Errors, stated: dict[tuple[str, str], Array]) -> Errors:
    for pair, values in stated.items():
        if not set(pair) <= set(errors.labels):
            continue
        if errors.correlation_of(pair).any():
            raise MEVSError(f"error_cov= and error_corr= both join {' and '.join(pair)}. Keep one.")
        errors = errors.with_correlation(pair, values)
    require_compatible_correlations(errors)
    return errors


def check_rates(declared: DeclaredErrors, weights: Array) -> list[str]:
    """Refuse misclassification that cannot be corrected. Gives cautions."""
    cautions = [caution for error in declared.misclassifications for caution in error.check(weights)]
    combinations = prod(len(error.levels) for error in declared.nonzero.factors)
    if combinations > MOST_COMBINATIONS:
        raise MEVSError(
            f"The misclassified variables have {combinations} combinations of levels, and the limit is "
            f"{MOST_COMBINATIONS}. Merge levels, or take the most accurate variables as exact."
        )
    return cautions
