"""The covariance of two variables' errors, where their replicates or validated rows show it."""

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError
from ..continuous import ContinuousError, EstimatedQuantity
from ..errors import Errors, LearntCovariance
from .occasions import FEWEST_PAIRS, Occasions, covariances
from .prediction import PredictedError
from .study import ALARM, Study

MOST_CORRELATION = 0.99

#: Covariances, the influence of each, and how much of each is in every main row's covariance.
Found = tuple[Array, Array, Array]


def with_learnt_covariances(errors: Errors, study: Study, stated: Collection[frozenset[str]]) -> Errors:
    """``stated`` are the pairs that error_corr= settles."""
    if not study.conventions.learns_error_covariances:
        return errors
    repeated = [own for own in errors.variables if own.repeats is not None and not own.is_zero]
    for a, b in combinations(repeated, 2):
        if frozenset((a.label, b.label)) in stated:
            continue
        if found := _covariances(a, b, study):
            errors = _with_pair(errors, a, b, study, found)
        elif isinstance(a.repeats, Occasions) and isinstance(b.repeats, Occasions):
            caution = (
                f"{a.label} and {b.label} are hardly ever repeated together, so the covariance of their errors cannot "
                f"be estimated and is taken as 0. State it, or confirm that, with error_corr=."
            )
            own = [replace(v, cautions=(*v.cautions, caution)) if v.label == a.label else v for v in errors.variables]
            errors = replace(errors, variables=own)
    return errors


def require_compatible_correlations(errors: Errors) -> None:
    if errors.learnt and np.linalg.eigvalsh(errors.correlation.transpose(2, 0, 1)).min() <= 1e-10:
        raise MEVSError(
            "The errors' correlations, as estimated pair by pair, cannot all hold at once. Too few rows repeat all "
            "the variables together: state some of them with error_corr=."
        )


def _covariances(a: ContinuousError, b: ContinuousError, study: Study) -> Found | None:
    first, second = a.repeats, b.repeats
    if isinstance(first, Occasions) and isinstance(second, Occasions):
        size = min(len(first.values), len(second.values))
        if np.count_nonzero(np.isfinite(first.values[:size] + second.values[:size]).sum(axis=0) > 1) < FEWEST_PAIRS:
            return None
        assert first.shares is not None and second.shares is not None
        (values, influence), shares = covariances(first, second), first.shares[:size] * second.shares[:size]
        if first.alike and second.alike:
            return values[:1], influence[:1], shares.sum(axis=0)[None]
        return values, influence, shares
    if isinstance(second, PredictedError):
        a, b, first, second = b, a, second, first
    if isinstance(first, PredictedError):
        other = next(own for own in study.variables if own.label == b.label)
        value, influence = first.covariance_with(other.first / b.slope)
        share = b.multipliers * np.ones(study.nobs)
        return np.array([value]), influence[None], share[None]
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return None
    if (rows := np.isfinite(first + second)).sum() < FEWEST_PAIRS:
        return None
    value, influence = study.ratio(first * second, rows)
    return np.array([value]), influence[None], np.sqrt(a.multipliers * b.multipliers)[None]


def _with_pair(errors: Errors, a: ContinuousError, b: ContinuousError, study: Study, found: Found) -> Errors:
    """Normal replicates get their covariance by default, as do predicted true values; others only if it is clear."""
    (values, influence, shares), labels, unit = found, (a.label, b.label), np.sqrt(a.variance * b.variance)
    main = int(shares.sum(axis=1).argmax())
    usual = a.source == b.source != "validation" or (
        isinstance(a.repeats, Occasions) and isinstance(b.repeats, Occasions)
    )
    if not (usual and a.law.is_normal and b.law.is_normal):
        rows = influence[main] != 0
        moved = influence[main] + values[main] * study.nobs / rows.sum()
        if not study.finding(f"{a.label}, {b.label}: correlated", lambda: study.p_value(moved, rows) < ALARM):
            return errors
    per_unit = shares / np.sqrt(np.where(a.variances * b.variances > 0, a.variances * b.variances, np.inf))
    correlation = np.clip(values @ per_unit, -MOST_CORRELATION, MOST_CORRELATION)
    room = (1 - np.abs(correlation).max()) / np.maximum(per_unit.max(axis=1), 1e-300)
    estimates = tuple(
        EstimatedQuantity(own / step, 0.0, step * rate)
        for own, step, rate in zip(influence, room, per_unit)
        if rate.any()
    )
    pair = LearntCovariance(labels, values[main], np.clip(values[main] / unit, -1, 1), influence[main], estimates)
    return replace(errors.with_correlation(labels, correlation), learnt=(*errors.learnt, pair))
