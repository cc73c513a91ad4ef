"""From ``me()`` declarations and the sample to the errors' numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from ..formula.markers import Declaration
from ..labels import find_label
from ..measurement.copies import Copies, is_copied
from ..measurement.covariance import require_compatible_correlations, with_learnt_covariances
from ..measurement.errors import Errors, MeasurementError
from ..measurement.kinds import check_kinds, read_error
from ..measurement.response import ResponseError
from ..measurement.study import Study
from .response import Response
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec
from .study import argument, study_of

#: The methods that can use the true value's law given the readings, with no classical error behind it.
WITHOUT_CLASSICAL = ("auto", "structural", "calibration", "naive")


def read_errors(
    spec: ModelSpec, sample: Sample, settings: Settings, weights: Array, response: Response, assumed: Mapping[str, Any]
) -> tuple[Study, Errors, ResponseError | None]:
    """``weights`` has one value a row, with mean 1. ``assumed`` replaces the variances of the errors that it names."""
    declared = _response_with_error_bars(spec)
    stated = stated_correlations(settings.error_corr, error_labels(spec), sample)
    auto_needs_it = settings.method == "auto" and settings.working_density is not None
    auto_needs_it |= settings.method == "auto" and settings.family.is_cox
    needs_classical = settings.method not in WITHOUT_CLASSICAL or auto_needs_it or any(map(np.any, stated.values()))
    study = study_of(
        spec,
        sample,
        weights,
        response,
        method=settings.method,
        needs_classical=needs_classical,
        legacy=settings.legacy,
        conventions=settings.conventions,
    )
    check_kinds(study)
    errors = _learnt(study, settings, [frozenset(pair) for pair in stated])
    for pair, values in stated.items():
        if set(pair) <= set(errors.labels):
            if errors.correlation_of(pair).any():
                raise MEVSError(f"error_cov= and error_corr= both join {' and '.join(pair)}. Keep one.")
            errors = errors.with_correlation(pair, values)
    require_compatible_correlations(errors)
    variables = [v.assuming(assumed[v.label]) if v.label in assumed else v for v in errors.variables]
    if declared is None:
        return study, replace(errors, variables=variables), None
    ((name, node),) = declared.arguments.items()
    variances = argument(spec, sample, declared.label, name, node) ** (2 if name == "sd" else 1)
    with_covariates = {first: values for (first, second), values in stated.items() if second == declared.label}
    error = ResponseError(declared.label, condensed(variances), with_covariates)
    if declared.label in assumed:
        relative = error.variances / variances.mean() if variances.any() else np.ones(1)
        error = replace(error, variances=assumed[declared.label] * relative)
    return study, replace(errors, variables=variables), error


def _learnt(study: Study, settings: Settings, stated: list[frozenset[str]]) -> Errors:
    """Each variable's error, and the covariances that the data show. A reading that is copied counts once."""

    def from_rows(part: Study) -> Errors:
        variables = [read_error(own) for own in part.variables]
        return with_learnt_covariances(_joined(variables, settings), part, stated)

    everything = [*study.variables, *study.factors]
    copied = [own for own in everything if is_copied(own)]
    if not any(own in copied for own in study.variables):
        return from_rows(study)
    copies = Copies.of(study, copied)
    parts = [from_rows(copies.merged(study, copied)).in_every_copy(copies)]
    parts.append(from_rows(study.of([own for own in everything if own not in copied], study)))
    by_label = {own.label: own for part in parts for own in part.variables}
    errors = _joined([by_label[own.label] for own in study.variables], settings)
    for part in parts:
        for pair in part.learnt:
            errors = errors.with_correlation(pair.labels, part.correlation_of(pair.labels))
    return replace(errors, learnt=tuple(pair for part in parts for pair in part.learnt))


def _joined(variables: list[MeasurementError], settings: Settings) -> Errors:
    correlation = np.eye(len(variables))
    if len(settings.error_cov.correlations):
        correlation += settings.error_cov.among([own.label for own in variables]).toarray()
    return Errors(variables, correlation[:, :, None])


def _response_with_error_bars(spec: ModelSpec) -> Declaration | None:
    declared = spec.formula.response_declaration
    return declared if declared and declared.arguments.keys() & {"sd", "var"} else None


def error_labels(spec: ModelSpec) -> list[str]:
    """Of the continuous errors, with the response's last."""
    response, factors = _response_with_error_bars(spec), spec.factors
    return [label for label in spec.formula.declarations if label not in factors] + (
        [response.label] if response else []
    )


def correlation_columns(given: Any) -> list[str]:
    return [value for value in given.values() if isinstance(value, str)] if isinstance(given, Mapping) else []


def stated_correlations(given: Any, labels: list[str], sample: Sample) -> dict[tuple[str, str], Array]:
    """By pairs of labels, in the order of ``labels``; a value a row, or one for all."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, tuple) and len(k) == 2 for k in given):
        raise MEVSError('error_corr= must map pairs of names to correlations, as in {("w1", "w2"): 0.4}.')
    stated: dict[tuple[int, int], Array] = {}
    for pair, value in given.items():
        a, b = sorted(find_label(name, labels, "error_corr=") for name in pair)
        values = np.atleast_1d(sample.values[value] if isinstance(value, str) else value)
        plain = isinstance(value, int | float | np.number | str) and values.dtype.kind in "fi"
        if a == b or not (plain and (np.abs(values) < 1).all()):
            raise MEVSError(
                f"error_corr= for {pair} needs two variables and a number between -1 and 1, or the name of a column of "
                f"them. Divide a covariance by the two SDs."
            )
        if (stated.setdefault((a, b), condensed(values.astype(float))) != values).any():
            raise MEVSError(f"error_corr= gives {pair} two different values. Keep one.")
    joined = sorted({index for pair in stated for index in pair})
    matrices = np.tile(np.eye(len(joined)), (max(map(len, stated.values()), default=1), 1, 1))
    for pair, values in stated.items():
        a, b = map(joined.index, pair)
        matrices[:, a, b] = matrices[:, b, a] = values
    if stated and np.linalg.eigvalsh(matrices).min() <= 1e-10:
        raise MEVSError("The correlations in error_corr= cannot all hold at once. Check their signs and sizes.")
    return {(labels[a], labels[b]): values for (a, b), values in stated.items()}
