"""Classical error, and the ways of stating its size."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import InsufficientDataError, MEVSError
from .continuous import ContinuousError
from .laws import Law, as_law, empirical_law, is_frozen_continuous
from .learning.spread import following_caution
from .learning.study import Readings

LOW_RELIABILITY = 0.4
MIN_PAIRS_FOR_LAW = 50


class ClassicalError(ContinuousError):
    """Classical error: W = X + U, where U has mean 0 and is independent of X, the covariates and the response."""

    ARGUMENTS = ("kind",)
    KIND = "classical"

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        label, given = readings.label, readings.arguments
        law, observed = law_of(readings), readings.values[0, : readings.study.nobs]
        if "reliability" in given:
            return from_reliability(readings, observed, law)
        if (variances := stated_variances(readings)) is not None:
            return replace(known(label, observed, variances, law), cautions=following_caution(readings, variances))
        if not is_frozen_continuous(dist := given["dist"]):
            raise MEVSError(f"dist={dist!r} gives the shape of {label}'s error but not its size. Add sd=.")
        return known(label, observed, np.array([dist.var()]), law)

    def check(self, noise: float, total: float, left: float) -> list[str]:
        if noise >= left:
            given = "" if noise >= total else " given the other covariates"
            raise (InsufficientDataError if given else MEVSError)(
                f"The error variance of {self.label}, {noise:.4g}, is at or above its observed variance{given}, "
                f"{left if given else total:.4g}, so its reliability would be 0 or less. Check the size and its "
                f"scale (var= is a variance, sd= an SD), or remove covariates that duplicate it."
                + ' If a few rows are far noisier than the rest, use method="weighted".'
                * (self.source == "given by row")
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
                f"this correction does not apply to it. Give sensitivity= and specificity=, or matrix=."
            )
        return cautions


def law_of(readings: Readings, values: Array | None = None) -> Law:
    """``values`` are the replicates from which an empirical law may be learnt."""
    dist = readings.arguments.get("dist", "normal")
    if not (isinstance(dist, str) and dist == "empirical"):
        return as_law(dist, readings.label)
    weights = readings.study.weights
    gaps = np.array([a - b for a, b in combinations([] if values is None else values, 2)]).reshape(-1, len(weights))
    paired = np.isfinite(gaps)
    if paired.any(axis=0).sum() < MIN_PAIRS_FOR_LAW:
        raise MEVSError(
            f'dist="empirical" needs replicates, me(cbind(w1, w2)), in at least {MIN_PAIRS_FOR_LAW} rows; '
            f"{readings.label} has {paired.any(axis=0).sum()}. Name a law instead."
        )
    return empirical_law(gaps[paired], np.broadcast_to(weights, gaps.shape)[paired])


def stated_variances(readings: Readings) -> Array | None:
    given = readings.arguments
    return given["var"] if "var" in given else given["sd"] ** 2 if "sd" in given else None


def known(label: str, observed: Array, variances: Array, law: Law) -> ClassicalError:
    """``variances`` is one number, or one a row."""
    variances = condensed(variances)
    typical = float(variances.mean())
    source = "given" if len(variances) == 1 else "given by row"
    return ClassicalError(label, source, observed, typical, law, variances / typical if typical else np.ones(1))


def from_reliability(readings: Readings, observed: Array, law: Law) -> ClassicalError:
    reliability, study = readings.arguments["reliability"], readings.study
    if np.ptp(reliability) or not 0 < reliability[0] <= 1:
        raise MEVSError(f"reliability= of {readings.label} must be one number above 0 and at most 1.")
    squares = (1 - reliability[0]) * study.centred(readings.values[0], study.is_main) ** 2
    variance, influence = study.ratio(squares, study.is_main)
    return ClassicalError(readings.label, "reliability", observed, variance, law, influence=influence)
