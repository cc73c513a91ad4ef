"""Marginal effects: how the mean responds to each variable's true value, averaged over the rows."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array
from ..design.data import ModelData
from ..design.spec import held_level
from ..exceptions import MEVSError, require_choice
from ..formula.frames import Values
from ..formula.syntax import names_in, text_of
from ..formula.values import State
from ..labels import find_label
from .averaging import averaging_points
from .intervals import critical_value, two_sided_pvalues
from .prediction import MeanFunction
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
    #: Each effect's degrees of freedom, or one for all.
    _dfs: Array | float = np.inf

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
        """Two-sided p-values."""
        return two_sided_pvalues(self.tvalues, self._dfs)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        ndarray
            The lower and upper ends, a row each.
        """
        margins = np.outer(self.margeff_se * critical_value(alpha, self._dfs), [-1, 1])
        return self.margeff[:, None] + margins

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
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        return f"Marginal effects ({self.at})\n{table}"


#: From a point's columns, those that replace them at the low and the high end of a move.
Move = Callable[[Values], list[Values]]


def _coded_factors(data: ModelData) -> list[tuple[ast.expr, State]]:
    """Each factor of the terms and of the smooths' ``by=``, with its coding."""
    spec = data.spec
    coded = [(node, spec.codings[label]) for label, node in spec.formula.factors.items()]
    for curve in data.curves:
        if curve.term.by and curve.by_coding:
            coded.append((curve.term.by, curve.by_coding))
    return [(node, coding) for node, coding in coded if "levels" in coding]


class _Averager:
    """An averager of effects over the true values. The observed ones are more spread out, which would bias it.

    Each effect is an array (1 + coefficients,): its value, followed by its gradient.
    """

    def __init__(self, data: ModelData, record: Record, at: str, method: str, fixed: Values) -> None:
        self.data = data
        self.record = record
        self.at = at
        self.method = method
        self.mean_function = MeanFunction(data.spec, data.family)
        self.values = data.values | fixed
        self.factors = _coded_factors(data)
        self.levels: dict[str, list[str]] = {text_of(node): coding["levels"] for node, coding in self.factors}
        points = averaging_points(data, record.is_corrected, fixed, data.row_weights)
        self.points = [(self._with_levels_held(values), weights) for values, weights in points]

    def _held_at(self, label: str, codes: Array) -> Values:
        return {held_level(label): pd.Categorical.from_codes(codes, self.levels[label])}

    def _with_levels_held(self, values: Values) -> Values:
        """Factors are held as they are while a number that they depend on moves."""
        held = dict(values)
        for node, coding in self.factors:
            factor = self.data.spec.factor(node, coding, values, self.data.nobs)
            held |= self._held_at(text_of(node), factor.codes)
        return held

    def of_level(self, label: str, level: int, discrete: bool) -> Array:
        """The effect of one level of a factor, against its first."""
        ends = [self._held_at(label, np.full(self.data.nobs, code)) for code in (0, level)]
        return self._average(lambda _: ends, 1.0, discrete)

    def of_indicator(self, name: str) -> Array:
        """The effect of a change from 0 to 1."""
        ends: list[Values] = [{name: np.full(self.data.nobs, end)} for end in (0.0, 1.0)]
        return self._average(lambda _: ends, 1.0, discrete=True)

    def of_number(self, name: str) -> Array:
        """The derivative in a variable, or in its log."""

        def around(values: Values, unit: float | Array) -> list[Values]:
            half_step = STEP * unit / 2
            return [{name: values[name] - half_step}, {name: values[name] + half_step}]

        if not self.method.endswith("ex"):
            sd = float(np.std(self.data.values[name]))
            return self._average(lambda values: around(values, sd), STEP, discrete=False) / sd
        # A step in the log is in proportion to the value.
        if self.at == "mean":
            mean = np.average(self.values[name], weights=self.data.row_weights)
            return self._average(lambda values: around(values, mean), STEP, discrete=False)
        return self._average(lambda values: around(values, values[name]), STEP, discrete=False)

    def _average(self, move: Move, step: float, discrete: bool) -> Array:
        """The effect of a ``move`` whose ends are a ``step`` apart."""
        if self.at == "mean":
            return self._change(self._mean_predictors(move), step, discrete)[:, 0]
        total = np.zeros(1 + len(self.record.coefs))
        for values, weights in self.points:
            change = self._change(self._predictors(values, move), step, discrete)
            total += change @ weights / len(weights)
        return total

    def _mean_predictors(self, move: Move) -> Array:
        """``_predictors`` of one row, which is the mean of them all."""
        total = np.zeros((3, 1 + len(self.record.coefs)))
        for values, weights in self.points:
            total += self._predictors(values, move) @ weights / len(weights)
        return total[:, :, None]

    def _predictors(self, values: Values, move: Move) -> Array:
        """``_predictor`` where the rows are, and at the two ends of the move: (3, 1 + coefficients, n)."""
        low, high = move(values)
        return np.array([self._predictor(columns) for columns in (values, values | low, values | high)])

    def _predictor(self, values: Values) -> Array:
        """eta, above its gradient in the coefficients."""
        record = self.record
        eta, gradient = self.mean_function.linear(record.coefs, record.cov, values, self.data.nobs)
        return np.vstack([eta + self.data.argument_offset, gradient.T])

    def _change(self, predictors: Array, step: float, discrete: bool) -> Array:
        """The difference in ``_mean`` between the ends, or its derivative at the centre along the line between them."""
        centre, low, high = predictors
        if discrete:
            return self._mean(high) - self._mean(low)
        half = STEP * (high - low) / step / 2
        return (self._mean(centre + half) - self._mean(centre - half)) / STEP

    def _mean(self, predictor: Array) -> Array:
        """The mean or its log, above its gradient."""
        family = self.data.family
        eta = predictor[0]
        mu = family.mean(eta)
        rate = family.rate(eta, mu)
        if self.method.startswith("ey"):
            rate = rate / mu
            mu = np.log(mu)
        return np.vstack([mu, rate * predictor[1:]])


def marginal_effects(
    imputations: list[ModelData], record: Record, at: str, method: str, atexog: Mapping[str, float] | None, dummy: bool
) -> Margins:
    """The effect of each numeric variable, and of each level of a factor. The arguments are ``get_margeff``'s."""
    require_choice("at", at, ["overall", "mean"])
    require_choice("method", method, COLUMNS)
    each = [_effects(data, record, at, method, atexog, dummy) for data in imputations]
    table = np.mean([list(effects.values()) for effects in each], axis=0).reshape(-1, 1 + len(record.coefs))
    gradient = table[:, 1:]
    dfs = record.reference.df(gradient, record.cov)
    return Margins(list(each[0]), table[:, 0], gradient @ record.cov @ gradient.T, method, at, dfs)


@np.errstate(all="ignore")
def _effects(
    data: ModelData, record: Record, at: str, method: str, atexog: Mapping[str, float] | None, dummy: bool
) -> dict[str, Array]:
    """Each effect in one data set, followed by its gradient."""
    formula = data.spec.formula
    nodes = [node for node in formula.predictors() if node not in formula.offsets]
    factors = _factor_labels(data)
    numeric = _numeric_inputs(data, [node for node in nodes if text_of(node) not in factors])
    averager = _Averager(data, record, at, method, _fixed_columns(atexog, numeric, data.nobs))

    effects: dict[str, Array] = {}
    for node in nodes:
        label = text_of(node)
        if label in factors:
            effects |= _level_effects(averager, label, dummy)
            continue
        for name in names_in(node):
            if name not in numeric or name in effects:
                continue
            if dummy and np.isin(data.values[name], (0, 1)).all():
                effects[name] = averager.of_indicator(name)
            else:
                effects[name] = averager.of_number(name)
    _require_defined(effects)
    return effects


def _factor_labels(data: ModelData) -> set[str]:
    labels = {label for label, coding in data.spec.codings.items() if "levels" in coding}
    for curve in data.curves:
        if curve.term.by and curve.level is not None:
            labels.add(text_of(curve.term.by))
    return labels


def _numeric_inputs(data: ModelData, nodes: list[ast.expr]) -> list[str]:
    """The numeric and logical columns that those expressions use, in the data's order."""
    used = set(names_in(*nodes))
    return [name for name, column in data.values.items() if name in used and column.dtype in (float, bool)]


def _fixed_columns(atexog: Mapping[str, float] | None, numeric: list[str], nobs: int) -> Values:
    if atexog is None:
        return {}
    maps_to_numbers = isinstance(atexog, Mapping) and all(
        isinstance(value, int | float | np.number) for value in atexog.values()
    )
    if not maps_to_numbers:
        raise MEVSError('atexog= must map variables to numbers, as in {"age": 50}.')
    fixed: Values = {}
    for typed, value in atexog.items():
        name = numeric[find_label(typed, numeric, "atexog=")]
        fixed[name] = np.full(nobs, float(value))
    return fixed


def _level_effects(averager: _Averager, label: str, discrete: bool) -> dict[str, Array]:
    method = averager.method
    if method.endswith("ex"):
        raise MEVSError(
            f'method="{method}" is an elasticity, which the factor {label} has none of. Use "{method[:2]}dx".'
        )
    effects = {}
    for level, name in enumerate(averager.levels[label][1:], start=1):
        effects[f"{label}[T.{name}]"] = averager.of_level(label, level, discrete)
    return effects


def _require_defined(effects: dict[str, Array]) -> None:
    for name, effect in effects.items():
        if not np.isfinite(effect).all():
            raise MEVSError(
                f"The marginal effect of {name} is undefined in some rows, or at values that the error could hide. "
                f"Fix the variable with atexog=, or compare predictions."
            )
