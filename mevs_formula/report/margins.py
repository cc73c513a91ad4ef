"""Marginal effects: how the mean responds to each variable's true value, averaged over the rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._arrays import Array
from ..design.data import ModelData
from ..design.spec import held_level
from ..exceptions import MEVSError, require_choice
from ..formula.frames import Values
from ..formula.syntax import names_in, text_of
from ..labels import find_label
from .averaging import averaging_points
from .prediction import MeanFunction, critical_value
from .record import Record

#: Derivatives are differences over this share of a variable's SD.
STEP = 1e-4
COLUMNS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class Margins:
    """Marginal effects with their delta-method covariance, under the names that statsmodels uses."""

    names: list[str]
    margeff: Array
    margeff_cov: Array
    method: str
    at: str

    @property
    def margeff_se(self) -> Array:
        """Standard errors; NaN for a variable whose terms were all dropped."""
        variances = np.diag(self.margeff_cov)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    @property
    def tvalues(self) -> Array:
        """``margeff / margeff_se``."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided normal p-values."""
        return 2 * stats.norm.sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Normal intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        ndarray
            The lower and upper ends, a row each.
        """
        return self.margeff[:, None] + np.outer(self.margeff_se, [-1, 1]) * critical_value(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            With statsmodels' columns.
        """
        table = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        columns = [COLUMNS[self.method], "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(table, self.names, columns)

    summary = summary_frame

    def __repr__(self) -> str:
        return f"Marginal effects ({self.at})\n{self.summary_frame().to_string(float_format='{:.4g}'.format)}"


class _Averager:
    """An averager of effects over the true values. The observed ones are more spread out, which would bias it."""

    def __init__(self, data: ModelData, record: Record, at: str, method: str, fixed: Values) -> None:
        self.data, self.record, self.at, self.method = data, record, at, method
        self.mean_function, self.values = MeanFunction(data.spec, data.family), data.values | fixed
        spec = data.spec
        #: The levels of each factor. They are held as they are while a number that they depend on moves.
        self.levels: dict[str, list[str]] = {}
        by = [(curve.term.by, curve.by_coding) for curve in data.curves if curve.term.by and curve.by_coding]
        coded = [*((node, spec.codings[label]) for label, node in spec.formula.factors.items()), *by]
        coded = [(node, coding) for node, coding in coded if "levels" in coding]
        self.levels |= {text_of(node): coding["levels"] for node, coding in coded}

        def with_levels_held(values: Values) -> Values:
            codes = {text_of(node): spec.factor(node, coding, values, data.nobs).codes for node, coding in coded}
            return values | {held_level(f): pd.Categorical.from_codes(own, self.levels[f]) for f, own in codes.items()}

        points = averaging_points(data, record.is_corrected, fixed, data.row_weights)
        self.points = [(with_levels_held(values), weights) for values, weights in points]

    def of_level(self, label: str, level: int, discrete: bool) -> Array:
        levels, nobs = self.levels[label], self.data.nobs
        ends = [{held_level(label): pd.Categorical.from_codes(np.full(nobs, k), levels)} for k in (0, level)]
        return self._average(lambda _: ends, 1.0, discrete)

    def of_number(self, name: str, discrete: bool) -> Array:
        if discrete:
            return self._average(lambda _: [{name: np.full(self.data.nobs, end)} for end in (0.0, 1.0)], 1.0, True)
        in_logs, sd = self.method.endswith("ex"), float(np.std(self.data.values[name]))
        at_mean = np.average(self.values[name], weights=self.data.row_weights)

        def ends(values: Values) -> list[Values]:
            unit = sd if not in_logs else at_mean if self.at == "mean" else values[name]
            return [{name: values[name] + sign * STEP * unit / 2} for sign in (-1, 1)]

        return self._average(ends, STEP, False) / (1.0 if in_logs else sd)

    def _average(self, ends: Callable[[Values], list[Values]], step: float, discrete: bool) -> Array:
        """The effect of moving between two ``ends``, a ``step`` apart, followed by its gradient."""
        total = np.zeros((3, 1 + len(self.record.coefs), 1))
        for values, weights in self.points:
            parts = np.array([self._predictor(values | moved) for moved in ({}, *ends(values))])
            parts = parts if self.at == "mean" else self._change(parts, step, discrete)[None]
            total[: len(parts), :, 0] += parts @ weights / len(weights)
        return (self._change(total, step, discrete) if self.at == "mean" else total[0])[:, 0]

    def _predictor(self, values: Values) -> Array:
        """eta, above its gradient in the coefficients."""
        eta, gradient = self.mean_function.linear(self.record.coefs, self.record.cov, values, self.data.nobs)
        return np.vstack([eta + self.data.argument_offset, gradient.T])

    def _change(self, predictors: Array, step: float, discrete: bool) -> Array:
        centre, low, high = predictors
        if discrete:
            return self._mean(high) - self._mean(low)
        half = STEP * (high - low) / step / 2
        return (self._mean(centre + half) - self._mean(centre - half)) / STEP

    def _mean(self, predictor: Array) -> Array:
        """The mean or its log, above its gradient."""
        family = self.data.family
        mu = family.mean(predictor[0])
        rate = family.rate(predictor[0], mu)
        if self.method.startswith("ey"):
            mu, rate = np.log(mu), rate / mu
        return np.vstack([mu, rate * predictor[1:]])


@np.errstate(all="ignore")
def marginal_effects(data: ModelData, record: Record, at: str, method: str, atexog: Any, dummy: bool) -> Margins:
    require_choice("at", at, ["overall", "mean"])
    require_choice("method", method, COLUMNS)
    spec, formula = data.spec, data.spec.formula
    factors = {label for label, coding in spec.codings.items() if "levels" in coding}
    factors |= {text_of(c.term.by) for c in data.curves if c.term.by and c.level is not None}
    nodes = [node for node in formula.predictors() if node not in formula.offsets]
    inputs = {name for node in nodes if text_of(node) not in factors for name in names_in(node) if name in data.values}
    numeric = [name for name in data.values if name in inputs and data.values[name].dtype in (float, bool)]
    if not (
        atexog is None
        or (isinstance(atexog, Mapping) and all(isinstance(v, int | float | np.number) for v in atexog.values()))
    ):
        raise MEVSError('atexog= must map variables to numbers, as in {"age": 50}.')
    fixed = {
        numeric[find_label(name, numeric, "atexog=")]: np.full(data.nobs, float(v))
        for name, v in (atexog or {}).items()
    }
    averager, effects = _Averager(data, record, at, method, fixed), {}
    for node in nodes:
        if (label := text_of(node)) in factors:
            if method.endswith("ex"):
                raise MEVSError(
                    f'method="{method}" is an elasticity, which the factor {label} has none of. Use "{method[:2]}dx".'
                )
            for level, name in list(enumerate(averager.levels[label]))[1:]:
                effects[f"{label}[T.{name}]"] = averager.of_level(label, level, dummy)
            continue
        for name in (name for name in names_in(node) if name in numeric and name not in effects):
            effects[name] = averager.of_number(name, dummy and bool(np.isin(data.values[name], (0, 1)).all()))
    for name, effect in effects.items():
        if not np.isfinite(effect).all():
            raise MEVSError(
                f"The marginal effect of {name} is undefined in some rows, or at values that the error could hide. "
                f"Fix the variable with atexog=, or compare predictions."
            )
    table = np.array(list(effects.values())).reshape(-1, 1 + len(record.coefs))
    return Margins(list(effects), table[:, 0], table[:, 1:] @ record.cov @ table[:, 1:].T, method, at)
