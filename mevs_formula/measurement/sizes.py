"""Each way of knowing an error's size. Those that estimate it give each row's influence too.

``weights`` have mean 1 throughout.
"""

from itertools import combinations

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError
from .errors import Measured
from .laws import Law, empirical_law

#: The p-value below which the data are said to contradict classical error.
ALARM = 0.01
MIN_PAIRS_FOR_LAW = 50


def _solve(squares: Array, exposure: Array, weights: Array) -> tuple[float, Array]:
    """The root of mean(squares - exposure * variance) = 0, and its influence."""
    variance = float(weights @ squares / (weights @ exposure))
    return variance, weights * (squares - exposure * variance) / np.mean(weights * exposure)


def _p_value_of_mean(values: Array) -> float:
    if len(values) < 3 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return 1.0 if len(values) < 3 or not values.any() else 0.0
    return float(2 * stats.t.sf(abs(values.mean()) / values.std(ddof=1) * np.sqrt(len(values)), len(values) - 1))


def _averaged(readings: Array) -> tuple[Array, Array]:
    counts = np.isfinite(readings).sum(axis=0)
    return np.nansum(readings, axis=0) / counts, counts[:1] if np.ptp(counts) == 0 else counts


def known(label: str, readings: Array, variances: Array, law: Law) -> Measured:
    """``variances`` is for one reading: one number, or one a row."""
    observed, counts = _averaged(readings)
    variances = variances[:1] if np.ptp(variances) == 0 else variances
    typical = float(variances.mean())
    source = "given" if len(variances) == 1 else "given by row"
    relative = variances / typical if typical else 1.0
    return Measured(label, source, observed, typical, law, relative / counts, counts)


def from_reliability(label: str, observed: Array, reliability: float, law: Law, weights: Array) -> Measured:
    squares = (1 - reliability) * (observed - np.average(observed, weights=weights)) ** 2
    variance, influence = _solve(squares, np.ones(len(observed)), weights)
    return Measured(label, "reliability", observed, variance, law, influence=influence)


def from_replicates(label: str, readings: Array, law: Law | None, weights: Array) -> Measured:
    """``readings`` is (replicates, n), with blanks. With no ``law``, one is estimated."""
    observed, counts = _averaged(readings)
    spare = np.broadcast_to(counts - 1, len(observed))
    if np.count_nonzero(spare) < 2:
        raise MEVSError(
            f"{label} has replicates in {np.count_nonzero(spare)} rows, too few to estimate its error. "
            f"Supply more, or give var=."
        )
    variance, influence = _solve(np.nansum((readings - observed) ** 2, axis=0), spare, weights)
    if variance <= 1e-24 * np.mean(observed**2):
        raise MEVSError(f"The replicates of {label} are identical in every row. Check that they are not copies.")
    cautions: list[str] = []
    pairs = list(combinations(range(len(readings)), 2))
    for a, b in pairs:
        gap = readings[a] - readings[b]
        if (p := _p_value_of_mean(gap[np.isfinite(gap)])) < ALARM / len(pairs) and not cautions:
            cautions.append(
                f"Replicates {a + 1} and {b + 1} of {label} differ systematically, by {np.nanmean(gap):.3g} on "
                f"average (p = {p:.2g}). The shift is counted as error; if it is an occasion or instrument "
                f"effect, subtract it first."
            )
    law = law or law_of_replicates(label, readings, weights)
    return Measured(
        label, "replicates", observed, variance, law, 1 / counts, counts, influence, cautions=tuple(cautions)
    )


def law_of_replicates(label: str, readings: Array, weights: Array) -> Law:
    gaps = np.array([a - b for a, b in combinations(readings, 2)]).reshape(-1, len(weights))
    paired = np.isfinite(gaps)
    if paired.any(axis=0).sum() < MIN_PAIRS_FOR_LAW:
        raise MEVSError(
            f'dist="empirical" needs replicates, me(cbind(w1, w2)), in at least {MIN_PAIRS_FOR_LAW} rows; '
            f"{label} has {paired.any(axis=0).sum()}. Name a law instead."
        )
    return empirical_law(gaps[paired], np.broadcast_to(weights, gaps.shape)[paired])


def from_validation(label: str, observed: Array, truth: Array, law: Law, weights: Array) -> Measured:
    validated = np.isfinite(truth)
    if validated.sum() < 3:
        raise MEVSError(f"truth= of {label} is known in {validated.sum()} rows. It needs at least 3.")
    gaps = np.where(validated, observed - truth, 0.0)
    variance, influence = _solve(gaps**2, validated.astype(float), weights)
    gap, true = gaps[validated], truth[validated] - truth[validated].mean()
    faults = []
    if (p := _p_value_of_mean(gap)) < ALARM:
        faults.append(f"its mean is {gap.mean():.3g}, not 0 (p = {p:.2g})")
    if true.any() and (p := _p_value_of_mean((gap - gap.mean()) * true)) < ALARM:
        faults.append(f"its slope on the true value is {gap @ true / (true @ true):.3g}, not 0 (p = {p:.2g})")
    caution = (
        f"The validation data contradict classical error in {label}: {' and '.join(faults)}. The correction "
        f"may be biased. Put the measurement on the true value's scale first."
    )
    return Measured(
        label,
        "validation",
        np.where(validated, truth, observed),
        variance,
        law,
        multipliers=1.0 - validated,
        influence=influence,
        cautions=(caution,) if faults else (),
    )
