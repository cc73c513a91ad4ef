"""The covariance of two variables' errors, where their replicates or validated rows show it."""

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError
from ..continuous import ContinuousError, EstimatedQuantity
from ..errors import Errors, LearntCovariance
from .occasions import FEWEST_PAIRS, Occasions, covariances
from .prediction import PredictedError
from .study import ALARM, Study

#: An estimated correlation is kept within this, so that the errors' covariance can be inverted.
MOST_CORRELATION = 0.99
#: Correlations with an eigenvalue of no more than this are singular but for rounding.
SINGULAR = 1e-10


class _Covariances(NamedTuple):
    """The estimated covariances of two errors: one, or one for each occasion."""

    values: Array
    #: (covariances, rows).
    influence: Array
    #: How much of each is in every main row's covariance, (covariances, n or 1).
    shares: Array

    @classmethod
    def single(cls, value: float, influence: Array, shares: Array) -> "_Covariances":
        return cls(np.array([value]), influence[None], shares[None])

    @property
    def main(self) -> int:
        """The position of the one that counts for most."""
        return int(self.shares.sum(axis=1).argmax())


def with_learnt_covariances(errors: Errors, study: Study, stated: Collection[frozenset[str]]) -> Errors:
    """The errors with the covariances that the data show. ``stated`` are the pairs that error_corr= settles."""
    if not study.conventions.learns_error_covariances:
        return errors
    repeated = [error for error in errors.variables if error.repeats is not None and not error.is_zero]
    for a, b in combinations(repeated, 2):
        if frozenset((a.label, b.label)) in stated:
            continue
        estimated = _covariances(a, b, study)
        if estimated is None:
            if _both_replicated(a, b):
                errors = _with_caution(errors, a, b)
        elif _is_kept_by_default(a, b) or _is_clear(a, b, study, estimated):
            errors = _with_pair(errors, a, b, estimated)
    return errors


def require_compatible_correlations(errors: Errors) -> None:
    """Refuse estimated correlations that no joint distribution has."""
    if not errors.learnt:
        return
    by_row = errors.correlation.transpose(2, 0, 1)
    if np.linalg.eigvalsh(by_row).min() <= SINGULAR:
        raise MEVSError(
            "The errors' correlations, as estimated pair by pair, cannot all hold at once. Too few rows repeat all "
            "the variables together: state some of them with error_corr=."
        )


def _both_replicated(a: ContinuousError, b: ContinuousError) -> bool:
    return isinstance(a.repeats, Occasions) and isinstance(b.repeats, Occasions)


def _with_caution(errors: Errors, a: ContinuousError, b: ContinuousError) -> Errors:
    caution = (
        f"{a.label} and {b.label} are hardly ever repeated together, so the covariance of their errors cannot "
        f"be estimated and is taken as 0. State it, or confirm that, with error_corr=."
    )
    variables = list(errors.variables)
    j = errors.labels.index(a.label)
    variables[j] = replace(variables[j], cautions=(*variables[j].cautions, caution))
    return replace(errors, variables=variables)


def _covariances(a: ContinuousError, b: ContinuousError, study: Study) -> _Covariances | None:
    """None if the data do not show them."""
    if isinstance(a.repeats, Occasions) and isinstance(b.repeats, Occasions):
        return _from_replicates(a.repeats, b.repeats)
    if isinstance(b.repeats, PredictedError):
        return _from_prediction(b.repeats, a, study)
    if isinstance(a.repeats, PredictedError):
        return _from_prediction(a.repeats, b, study)
    if not (isinstance(a.repeats, np.ndarray) and isinstance(b.repeats, np.ndarray)):
        return None
    rows = np.isfinite(a.repeats + b.repeats)
    if rows.sum() < FEWEST_PAIRS:
        return None
    value, influence = study.ratio(a.repeats * b.repeats, rows)
    return _Covariances.single(value, influence, np.sqrt(a.multipliers * b.multipliers))


def _from_replicates(first: Occasions, second: Occasions) -> _Covariances | None:
    size = min(len(first.values), len(second.values))
    together = np.isfinite(first.values[:size] + second.values[:size]).sum(axis=0)
    if np.count_nonzero(together > 1) < FEWEST_PAIRS:
        return None
    assert first.shares is not None and second.shares is not None
    values, influence = covariances(first, second)
    shares = first.shares[:size] * second.shares[:size]
    if first.alike and second.alike:
        return _Covariances.single(values[0], influence[0], shares.sum(axis=0))
    return _Covariances(values, influence, shares)


def _from_prediction(predicted: PredictedError, other: ContinuousError, study: Study) -> _Covariances:
    readings = next(variable for variable in study.variables if variable.label == other.label)
    value, influence = predicted.covariance_with(readings.first / other.slope)
    return _Covariances.single(value, influence, other.multipliers * np.ones(study.nobs))


def _is_kept_by_default(a: ContinuousError, b: ContinuousError) -> bool:
    """Normal replicates get their covariance by default, as do predicted true values; others only if it is clear."""
    if not (a.law.is_normal and b.law.is_normal):
        return False
    if _both_replicated(a, b):
        return True
    return a.source == b.source and a.source != "validation"


def _is_clear(a: ContinuousError, b: ContinuousError, study: Study, estimated: _Covariances) -> bool:
    """Whether the main covariance is significant."""
    influence = estimated.influence[estimated.main]
    rows = influence != 0
    uncentred = influence + estimated.values[estimated.main] * study.nobs / rows.sum()
    return study.finding(f"{a.label}, {b.label}: correlated", lambda: study.p_value(uncentred, rows) < ALARM)


def _with_pair(errors: Errors, a: ContinuousError, b: ContinuousError, estimated: _Covariances) -> Errors:
    """The errors with each row's correlation of these two, and with what was estimated for it."""
    variances = a.variances * b.variances
    # How each row's correlation moves with each covariance. It stays 0 in a row that is exact.
    rates = estimated.shares / np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = np.clip(estimated.values @ rates, -MOST_CORRELATION, MOST_CORRELATION)
    # A large change in a covariance is one that takes a correlation to its limit.
    room = 1 - np.abs(correlation).max()
    steps = room / np.maximum(rates.max(axis=1), 1e-300)
    estimates = []
    for influence, step, rate in zip(estimated.influence, steps, rates):
        if rate.any():
            estimates.append(EstimatedQuantity(influence / step, on_variances=step * rate))

    labels = (a.label, b.label)
    covariance = estimated.values[estimated.main]
    typical = np.clip(covariance / np.sqrt(a.variance * b.variance), -1, 1)
    pair = LearntCovariance(labels, covariance, typical, estimated.influence[estimated.main], tuple(estimates))
    return replace(errors.with_correlation(labels, correlation), learnt=(*errors.learnt, pair))
