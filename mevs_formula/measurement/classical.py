"""Classical error, and each way of knowing its size. Those that estimate it give each row's influence too.

``weights`` have mean 1 throughout.
"""

from itertools import combinations

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import MEVSError
from .errors import MeasurementError, Readings
from .laws import Law, as_law, empirical_law, is_frozen_continuous

#: The p-value below which the data are said to contradict classical error.
ALARM = 0.01
MIN_PAIRS_FOR_LAW = 50
LOW_RELIABILITY = 0.4


class ClassicalError(MeasurementError):
    """Classical error: W = X + U, where U has mean 0 and is independent of X, the covariates and the response."""

    @classmethod
    def read(cls, readings: Readings) -> MeasurementError:
        label, values, given, weights = readings.label, readings.values, readings.arguments, readings.weights
        dist = given.get("dist", "normal")
        empirical = isinstance(dist, str) and dist == "empirical"
        law = law_of_replicates(label, values, weights) if empirical else as_law(dist, label)
        if "var" in given or "sd" in given:
            return known(label, values, given["var"] if "var" in given else given["sd"] ** 2, law)
        if "truth" in given:
            return from_validation(label, values[0], given["truth"], law, weights)
        if "reliability" in given:
            return from_reliability(label, values[0], given["reliability"], law, weights)
        if len(values) > 1:
            return from_replicates(label, values, law, weights)
        if not is_frozen_continuous(dist):
            raise MEVSError(f"dist={dist!r} gives the shape of {label}'s error but not its size. Add sd=.")
        return known(label, values, np.array([dist.var()]), law)

    def check(self, noise: float, total: float, left: float) -> list[str]:
        if noise >= left:
            given = "" if noise >= total else " given the other covariates"
            raise MEVSError(
                f"The error variance of {self.label}, {noise:.4g}, is at or above its observed variance{given}, "
                f"{left if given else total:.4g}, so its reliability would be 0 or less. Check the size and its "
                f"scale (var= is a variance, sd= an SD), or remove covariates that duplicate it."
            )
        cautions = []
        if (reliability := 1 - noise / left) < LOW_RELIABILITY:
            cautions.append(
                f"{self.label} has low reliability given the other covariates, {reliability:.2f}. The "
                f"correction is large and depends strongly on the error's size; see sensitivity()."
            )
        if np.isin(self.observed, (0, 1)).all():
            cautions.append(
                f"{self.label} is a 0/1 column. Error in it is misclassification, not additive error, so "
                f"this correction does not apply to it."
            )
        return cautions


def _solve(squares: Array, exposure: Array, weights: Array) -> tuple[float, Array]:
    """The root of mean(squares - exposure * variance) = 0, and its influence."""
    variance = float(weights @ squares / (weights @ exposure))
    return variance, weights * (squares - exposure * variance) / np.mean(weights * exposure)


def p_value_of_mean(values: Array) -> float:
    if len(values) < 3 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return 1.0 if len(values) < 3 or not values.any() else 0.0
    return float(2 * stats.t.sf(abs(values.mean()) / values.std(ddof=1) * np.sqrt(len(values)), len(values) - 1))


def _averaged(readings: Array) -> tuple[Array, Array]:
    counts = np.isfinite(readings).sum(axis=0)
    return np.nansum(readings, axis=0) / counts, counts[:1] if np.ptp(counts) == 0 else counts


def known(label: str, readings: Array, variances: Array, law: Law) -> ClassicalError:
    """``variances`` is for one reading: one number, or one a row."""
    observed, counts = _averaged(readings)
    variances = variances[:1] if np.ptp(variances) == 0 else variances
    typical = float(variances.mean())
    source = "given" if len(variances) == 1 else "given by row"
    relative = variances / typical if typical else 1.0
    return ClassicalError(label, source, observed, typical, law, relative / counts, counts)


def from_reliability(label: str, observed: Array, reliability: Array, law: Law, weights: Array) -> ClassicalError:
    if np.ptp(reliability) or not 0 < reliability[0] <= 1:
        raise MEVSError(f"reliability= of {label} must be one number above 0 and at most 1.")
    squares = (1 - reliability[0]) * (observed - np.average(observed, weights=weights)) ** 2
    variance, influence = _solve(squares, np.ones(len(observed)), weights)
    return ClassicalError(label, "reliability", observed, variance, law, influence=influence)


def from_replicates(label: str, readings: Array, law: Law, weights: Array) -> ClassicalError:
    """``readings`` is (replicates, n), with blanks."""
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
        if (p := p_value_of_mean(gap[np.isfinite(gap)])) < ALARM / len(pairs) and not cautions:
            cautions.append(
                f"Replicates {a + 1} and {b + 1} of {label} differ systematically, by {np.nanmean(gap):.3g} on "
                f"average (p = {p:.2g}). The shift is counted as error; if it is an occasion or instrument "
                f"effect, subtract it first."
            )
    pair = np.take_along_axis(readings, np.argsort(np.isnan(readings), axis=0, kind="stable")[:2], 0)[:, spare > 0]
    evidence = np.array([pair.mean(axis=0), (pair[0] - pair[1]) / np.sqrt(2)])
    return ClassicalError(
        label, "replicates", observed, variance, law, 1 / counts, counts, influence, tuple(cautions), evidence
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


def from_validation(label: str, observed: Array, truth: Array, law: Law, weights: Array) -> ClassicalError:
    validated = np.isfinite(truth)
    if validated.sum() < 3:
        raise MEVSError(f"truth= of {label} is known in {validated.sum()} rows. It needs at least 3.")
    gaps = np.where(validated, observed - truth, 0.0)
    variance, influence = _solve(gaps**2, validated.astype(float), weights)
    gap, true = gaps[validated], truth[validated] - truth[validated].mean()
    faults = []
    if (p := p_value_of_mean(gap)) < ALARM:
        faults.append(f"its mean is {gap.mean():.3g}, not 0 (p = {p:.2g})")
    if true.any() and (p := p_value_of_mean((gap - gap.mean()) * true)) < ALARM:
        faults.append(f"its slope on the true value is {gap @ true / (true @ true):.3g}, not 0 (p = {p:.2g})")
    caution = (
        f"The validation data contradict classical error in {label}: {' and '.join(faults)}. The correction "
        f"may be biased. Put the measurement on the true value's scale first."
    )
    return ClassicalError(
        label,
        "validation",
        np.where(validated, truth, observed),
        variance,
        law,
        multipliers=1.0 - validated,
        influence=influence,
        cautions=(caution,) if faults else (),
        evidence=np.array([truth[validated], gap]),
    )
