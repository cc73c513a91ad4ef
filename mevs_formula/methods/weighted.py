"""Error bars on both axes: the Gaussian corrected score, with each row weighted by its precision."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..fitting.continuation import solve_corrected
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.moments import gaussian_moments, has_corrected_score
from ..measurement.errors import Errors
from ..offers import Offer
from ..scores.corrected import BothAxesCorrected
from ..scores.system import System
from ..solving.sandwich import Influence
from .method import Method, Problem, has_only_error_bars

#: Rounds of weighting. Any weights give a consistent estimate, so they need not settle exactly.
ROUNDS = 12
#: They have settled once no two rows' weights change, relative to each other, by this share.
SETTLED = 1e-3
#: The step, in the readings' SDs, for differencing h.
STEP = 1e-3
#: A row's leverage counts for no more than this, so that restoring a residual at most doubles it.
MAX_LEVERAGE = 0.5
#: The true values' variance is taken to be at least the readings' over this, since its estimate can be negative.
MOST_INFLATION = 10
#: The rows' error variances are unequal enough to try weighting if their mean square passes this times their
#: squared mean.
UNEQUAL = 1.5
#: Weighting is suggested only if it divides an SE by more than this, since it assumes more.
NOTABLE_GAIN = 2


def rows_differ(data: ModelData) -> bool:
    """Whether the rows' precisions could differ."""
    return bool(data.error_bars) or any(len(error.multipliers) > 1 for error in data.errors.variables)


def _applies(data: ModelData) -> bool:
    return data.family.is_linear and has_corrected_score(data)


def _check(data: ModelData) -> None:
    if not _applies(data):
        raise MEVSError(
            'method="weighted" needs a Gaussian model with the identity link that is linear in its coefficients and '
            'polynomial in the true values. Use method="auto", or pass weights=.'
        )
    if data.latent and max(data.dependence.degrees) > 1:
        data.errors.require_joint_distribution()


def _rate_of_h(data: ModelData, errors: Errors, direction: Array) -> Array:
    """The derivative of h as the readings move along ``direction``, (variables, n or 1)."""

    def moved(step: float) -> Array:
        variables = []
        for variable, move in zip(errors.variables, direction):
            variables.append(replace(variable, observed=variable.observed + step * move))
        return gaussian_moments(data, replace(errors, variables=variables))[0]

    sd = errors.observed.std(axis=1)[:, None]
    largest = np.abs(direction / sd).max()
    step = STEP / (largest or 1.0)
    return (moved(step) - moved(-step)) / (2 * step)


def _score(data: ModelData, errors: Errors, precisions: Array) -> BothAxesCorrected:
    bars = data.error_bars
    h, omega = gaussian_moments(data, errors)
    response_variances = bars.variances if bars else np.zeros(1)
    with_response = np.zeros((len(h), 1))
    if bars and bars.correlated and data.latent:
        # By Stein's lemma, the covariance of h(W) with the response's error is its derivative along theirs.
        with_response = _rate_of_h(data, errors, bars.covariance_with(errors))
    return BothAxesCorrected(data.y, h, omega, response_variances, with_response, precisions)


def _added_variances(data: ModelData, c: Array) -> Array:
    """What the errors add to each residual's variance. A curve's slope is averaged, so that no row's error enters."""
    errors = data.errors
    bars = data.error_bars
    added = np.zeros(data.nobs)
    if bars:
        added += bars.variances
    if not data.latent:
        return added
    slopes = np.empty((len(data.latent), data.nobs))
    for j, unit in enumerate(np.eye(len(data.latent))):
        slopes[j] = (c * _rate_of_h(data, errors, unit[:, None])).sum(axis=0)
    squares = slopes[:, None] * slopes
    if max(data.dependence.degrees) > 1:
        weights = errors.precision() * np.ones(data.nobs)
        slopes = np.average(slopes, axis=-1, weights=weights, keepdims=True)
        squares = np.average(squares, axis=-1, weights=weights, keepdims=True)
    added += (squares * errors.covariance).sum(axis=(0, 1))
    if bars:
        added -= 2 * (slopes * bars.covariance_with(errors)).sum(axis=0)
    return added


def intrinsic_scatter(data: ModelData, squares: Array, added: Array, df: float) -> tuple[float, float]:
    """The scatter's variance and its SE, from residuals' ``squares`` (n,) that have had the errors' part taken out.

    Each square is weighted by its precision under normality, which makes this the likelihood's equation.
    """
    squares = squares + (squares + added) * df / max(data.nobs - df, 1)
    typical = np.median(added) or np.abs(squares).mean()
    least = 1e-6 * typical + 1e-300

    def weights(scatter: float) -> Array:
        precisions = data.weights * (least / (scatter + added + least)) ** 2
        return precisions / precisions.mean()

    def excess(scatter: float) -> float:
        return float(np.mean(weights(scatter) * squares) - scatter)

    scatter = 0.0
    if excess(0.0) > 0:
        scatter = optimize.brentq(excess, 0, 2 * squares.max(), xtol=least * 1e-6)
    influence = weights(scatter) * (squares - scatter)
    return scatter, data.sample.sampling.standard_error(influence)


class BothAxesFit(ModelFit):
    """A corrected Gaussian fit whose dispersion is the intrinsic scatter's variance."""

    def scatter(self, params: Array, df: float) -> tuple[float, float, Array]:
        """Its variance and SE, and what the errors add to it in each row."""
        assert isinstance(self.system.score, BothAxesCorrected)
        c = self.system.local(params)
        added = _added_variances(self.data, c)
        squares = self.system.score.squared_residuals(c)
        variance, se = intrinsic_scatter(self.data, squares, added, df)
        return variance, se, added

    def influence(self, params: Array, bread: Array) -> Influence:
        """Weighting leaves few rows that count, so their residuals are restored for their leverage, as in HC3."""
        influence = super().influence(params, bread)
        system = self.system
        if self.method.weights_rows and self.profile is None and isinstance(system.score, BothAxesCorrected):
            rows = system.blocks.rows(system.score.h * np.sqrt(system.score.precisions * system.weights))
            leverage = ((rows @ bread) * rows).sum(axis=1) / self.nobs
            influence.parts[0] /= 1 - np.clip(leverage, 0, MAX_LEVERAGE)[:, None]
        return influence

    def rows_from_error_bars(self, params: Array) -> Array:
        system = self.system
        assert isinstance(system.score, BothAxesCorrected)
        if self.profile:
            return super().rows_from_error_bars(params)
        sd = np.sqrt(np.maximum(_added_variances(self.data, system.local(params)), 0))
        return system.blocks.rows(system.score.h * system.score.precisions * system.weights * sd)

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        return self.scatter(params, df)[0]

    def dispersion_se(self, params: Array, df: float) -> float:
        """The scatter's SE, with the uncertainty of any estimated error size."""
        _, se, added = self.scatter(params, df)

        def scatter(equations: System) -> float:
            assert isinstance(equations.score, BothAxesCorrected)
            squares = equations.score.squared_residuals(equations.local(params))
            return intrinsic_scatter(self.data, squares, added, df)[0]

        influence = np.zeros(len(self.data.study.weights))
        for nuisance in self.nuisances:
            above = scatter(nuisance.moved(nuisance.step))
            below = scatter(nuisance.moved(-nuisance.step))
            rate = (above - below) / (2 * nuisance.step)
            influence += nuisance.influence * rate
            se = np.hypot(se, nuisance.stated_se * rate)
        return float(np.hypot(se, self.data.study.standard_error(influence)))


def _reliabilities(data: ModelData, precisions: Array) -> Array | float:
    """Each row's reliability. A reading that is mostly error says little of a slope, and that with heavy tails."""
    errors = data.errors
    weights = data.row_weights * precisions
    noise = 0.0
    for observed, variances in zip(errors.observed, errors.sd**2):
        total = np.cov(observed, aweights=weights, ddof=0)
        signal = total - np.mean(weights * variances) / weights.mean()
        noise = noise + variances / max(signal, total / MOST_INFLATION)
    return 1 / (1 + noise)


def solve_both_axes(data: ModelData, method: Method, weigh: bool) -> ModelFit:
    """The corrected fit with error bars on the response. If ``weigh``, each row is weighted by its precision."""
    naive = solve_error_free(data, data.observed_design, final=False)

    def solve(precisions: Array) -> BothAxesFit:
        precisions = precisions / np.mean(data.weights * precisions)
        fit = solve_corrected(data, method, lambda errors, _: _score(data, errors, precisions), naive=naive)
        return BothAxesFit(data, fit.root, method, fit.nuisances)

    precisions = np.ones(1)
    if not weigh:
        return solve(precisions)
    if data.latent:
        precisions = data.errors.precision()
    for _ in range(ROUNDS):
        fit = solve(precisions)
        scatter, se, added = fit.scatter(fit.root.params, fit.df)
        # A scatter that cannot be told from 0 would give the most precise rows all the weight.
        total = max(scatter, se) + added + 1e-12 * data.y.var()
        before = precisions
        precisions = _reliabilities(data, before) / total
        if np.ptp(np.log(precisions / before)) < SETTLED:
            break
    return fit


def could_gain(data: ModelData) -> bool:
    """Whether a default fit has row SDs so unequal that weighting is worth a look."""
    if data.has_misclassification or data.settings.method or not data.settings.conventions.suggests_weighting:
        return False
    by_row = [error.variances for error in data.errors.variables if error.source == "given by row"]
    return data.family.is_linear and any(_are_unequal(variances) for variances in by_row)


def _are_unequal(variances: Array) -> bool:
    return np.mean(variances**2) > UNEQUAL * variances.mean() ** 2


def advice(data: ModelData) -> str:
    """How to ask for weighting."""
    return (
        f'To weight the rows by their precision, write me({data.response.name}, sd=0) ~ ..., or pass method="weighted".'
    )


def gain_over(fit: ModelFit) -> list[str]:
    """A caution if weighting would halve an SE."""
    try:
        other = solve_both_axes(fit.data, METHOD, weigh=True)
    except (MEVSError, np.linalg.LinAlgError):
        return []
    before = np.sqrt(np.diag(fit.full_covariance))[: fit.reported]
    after = np.sqrt(np.diag(other.full_covariance))[: fit.reported]
    if not (before > NOTABLE_GAIN * after).any():
        return []
    j = int(np.argmax(before / after))
    return [
        f"A few rows with large errors dominate this fit: weighting would cut the SE of {fit.data.names[j]} from "
        f"{before[j]:.3g} to {after[j]:.3g}. {advice(fit.data)}"
    ]


def _solve(problem: Problem) -> ModelFit:
    return solve_both_axes(problem.data, problem.method, weigh=True)


def _is_default(data: ModelData) -> bool:
    return has_only_error_bars(data) or (data.error_bars is not None and _applies(data))


METHOD = Method(
    name="weighted",
    title="corrected score, weighted by each row's precision",
    assumes="error sizes that do not depend on the errors themselves",
    solve=_solve,
    allows=frozenset({Offer.VARIANCE, Offer.ERROR_BARS, Offer.CORRELATED_ERROR_BARS}),
    check=_check,
    is_default=_is_default,
    is_worth_comparing=rows_differ,
    weights_rows=True,
)
