"""Error in proportion to the true value: ``cv=`` and ``kind="proportional"``."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from .classical import ClassicalError, law_of
from .continuous import ContinuousError
from .learning.occasions import Occasions
from .learning.study import ALARM, Readings, Study
from .limits import has_flags, require_normal, with_limits
from .nonadditive import NonadditiveError
from .sizes import variances_to_try
from .summaries import ErrorSize
from .validation import validated_rows, with_exact_rows


class ProportionalError(NonadditiveError):
    """W = X U, where U is lognormal with mean 1. The working scale is the log, and ``variance`` is that of log U."""

    KIND = "proportional"

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if readings.kind is not cls and "cv" not in readings.arguments:
            return None
        if readings.kind not in (cls, None):
            raise MEVSError(f"cv= makes the error of {readings.label} proportional. Drop kind=.")
        logged = _logged(readings)
        if logged.has_truth and not has_flags(logged):
            error = cls.around(_from_validation(logged), np.ones(1), None)
        else:
            error = cls.around(*with_limits(logged))
        return replace(error, observed=_mean_reading(error), reading=None)

    @property
    def description(self) -> str:
        return f"the proportional error in {self.label}"

    @property
    def is_logged(self) -> bool:
        return True

    @property
    def _bias(self) -> Array:
        """U has mean 1, so its log has a mean of minus half its variance."""
        return self.variances * self.numbers / 2

    @property
    def additive_variances(self) -> Array:
        return np.mean(-np.expm1(-self.variances) * self.observed**2, keepdims=True)

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[float]]:
        if given.keys() != {"cv"}:
            raise MEVSError(f"The error of {self.label} is proportional. Give the sizes to try as cv=.")
        try:
            sizes, squares = variances_to_try({"sd": given["cv"]}, np.nan)
        except MEVSError:
            raise MEVSError("cv= must be a list of numbers, each 0 or more.") from None
        return sizes.rename("cv"), np.log1p(squares).tolist()

    def summary(self, study: Study, weights: Array) -> ErrorSize:
        size = super().summary(study, weights)
        cv = np.sqrt(np.expm1(self.variance))
        design = f"The error is proportional, with a CV of {cv:.3g}. The table describes its log. {size.design}"
        return replace(size, dist="lognormal", design=design.strip())


def _logged(readings: Readings) -> Readings:
    """The same declaration for the logs, in which the error is additive."""
    require_normal(readings, "a proportional error")
    arguments = dict(readings.arguments)
    if arguments.keys() & {"sd", "var", "sd_at"}:
        raise MEVSError(f"{readings.label} has a proportional error, whose size is cv=: its SD over the true value.")
    arguments.pop("kind", None)
    if "cv" in arguments:
        arguments["var"] = np.log1p(arguments.pop("cv") ** 2)
    if readings.has_truth:
        arguments["truth"] = _logs(readings.truth, f"true values of {readings.label}")
    values = _logs(readings.values, f"readings of {readings.label}")
    return replace(readings, values=values, arguments=arguments, kind=None, is_logged=True)


def _logs(values: Array, what: str) -> Array:
    if count := np.count_nonzero(values <= 0):
        raise MEVSError(
            f"{count} {what} are 0 or less, which a proportional error cannot give. If they are under a limit of "
            f"detection, enter that limit and flag them by below=. Or give sd= a function that stays above 0; or "
            f"declare an additive error on the square roots, as in me(sqrt(w), sd=)."
        )
    return np.log(values)


def _mean_reading(error: NonadditiveError) -> Array:
    """The mean of each row's readings on their own scale, which is what a naive fit takes."""
    if error.shape is not None:
        return np.nanmean(np.exp(error.shape.values), axis=0)
    repeats = error.repeats
    if isinstance(repeats, Occasions) and repeats.shares is not None:
        return np.nansum(repeats.shares * np.exp(repeats.values[:, : len(error.means)]), axis=0)
    return np.exp(error.means)


def _from_validation(logged: Readings) -> ContinuousError:
    """By maximum likelihood: log(W / X) has mean -v / 2 and variance v, so its mean square is v + v^2 / 4."""
    study = logged.study
    subsample = validated_rows(logged)
    rows = subsample.rows
    gaps = np.where(rows, logged.values[0] - logged.truth, 0.0)
    weights = study.weights * rows if subsample.is_random else subsample.inverse_chances
    mean_square, influence = study.ratio(gaps**2, rows, weights)
    if not subsample.is_random:
        influence = subsample.balanced(influence)
    root = np.sqrt(1 + mean_square)
    variance = 2 * (root - 1)

    products = np.array([gaps + variance / 2, study.centred(gaps, rows) * study.centred(logged.truth, rows)])
    cautions = []
    if study.p_value(products * weights, rows) < ALARM:
        cautions.append(
            f"The validation data contradict a proportional error in {logged.label}: the reading's mean is not the "
            f'true value. Write me(log(w), truth=log(x), kind="systematic"), and exp() of that for its own scale.'
        )
    error = ClassicalError(
        logged.label,
        "validation",
        logged.values[0, : study.nobs],
        float(variance),
        law_of(logged),
        influence=influence / root,
        cautions=tuple(cautions),
        evidence=np.array([logged.truth[rows], gaps[rows] + variance / 2]),
        design="They show its size.",
        repeats=np.where(rows, gaps + variance / 2, np.nan),
    )
    return with_exact_rows(error, subsample)
