"""A solved model: its sandwich, with the smooths and any estimated error sizes, and its deviance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._arrays import Array, inverse
from ..design.data import ModelData
from ..design.sample import Sample
from ..exceptions import MEVSError, NoRootError
from ..measurement.errors import Errors
from ..measurement.misclassification import Misclassification
from ..scores.corrected import Corrected
from ..scores.glm import GLMScore
from ..scores.predictor import EVERY_ROW
from ..scores.system import LOG_DISPERSION, Blocks, System
from ..scores.unmixed import Unmixed
from ..selection.options import Options
from ..selection.refits import selector_for
from ..selection.selector import Selector
from ..smoothing.profile import Profile
from ..smoothing.smoothness import spline_freedom
from ..solving.full_fit import FullFit
from ..solving.root import Root
from ..solving.sandwich import Influence, at_least, influence_of
from .assemble import blocks_of, level_weights, smoothed_like
from .error_free import pearson_dispersion, scale_of
from .method import Method


@dataclass(frozen=True)
class Nuisance:
    """A quantity estimated beforehand, such as an error variance.

    Its own equation does not involve the coefficients, so stacking it with theirs comes to adding
    its influence, times their derivative in it, to each row. ``moved(t)`` builds the equations with
    it changed by t.
    """

    influence: Array
    step: float
    moved: Callable[[float], System]


def error_nuisances(errors: Errors, step: float, build: Callable[[Errors], System]) -> list[Nuisance]:
    """One for everything about the errors that was estimated."""

    def moved(move: Callable[[float], Errors], change: float) -> System:
        return build(move(change))

    return [Nuisance(influence, step, partial(moved, move)) for influence, move in errors.moves()]


def rate_nuisances(data: ModelData, system: System) -> list[Nuisance]:
    """One for each estimated rate of misclassification. The equations are linear in the weights that it moves."""
    if not isinstance(score := system.score, Unmixed):
        return []

    def moved(variable: Misclassification, direction: Array, change: float) -> System:
        each = [
            own.weights + (change * own.rate_of_weights(direction) if own is variable else 0)
            for own in data.misclassified
        ]
        return smoothed_like(data, system.blocks, replace(score, weights=level_weights(each)), system)

    return [
        Nuisance(influence, 1e-3, partial(moved, variable, direction))
        for variable in data.misclassified
        for influence, direction in variable.estimates
    ]


def _by_sample(influences: list[Array], sample: Sample) -> tuple[Array, Array]:
    """The influences of the model's rows, (influences, n), and of independent external clusters, (clusters, them).

    An external row that is in one of the model's clusters adds to that cluster's first row.
    """
    nobs, extra = sample.nobs, sample.with_external - sample.nobs
    own = np.array([influence[:nobs] for influence in influences]).reshape(-1, nobs)
    outside = np.zeros((extra, len(influences)))
    for column, influence in zip(outside.T, influences):
        if len(influence) > nobs:
            column[:] = influence[nobs:] - influence[nobs:].mean()
    if sample.external is None or not outside.size:
        return own, outside
    shared, independent = sample.sampling.split_external(outside, sample.external.sampling)
    return own + shared.T, independent


class ModelFit(FullFit):
    """The full fit of a formula model, by any method."""

    def __init__(self, data: ModelData, root: Root[System], method: Method, nuisances: Sequence[Nuisance] = ()) -> None:
        super().__init__(root, len(data.names), data.sample.sampling)
        nuisances = [*nuisances, *rate_nuisances(data, root.equations)]
        self.data, self.method, self.nuisances = data, method, nuisances
        self.system, self.family, self.ridge = root.equations, data.family, root.equations.ridge
        self.profile = self.system if isinstance(self.system, Profile) else None
        self.cautions: list[str] = []
        #: Error variances, with their SEs, that only the fit could estimate.
        self.fitted_errors: dict[str, tuple[float, float]] = {}
        self.notes: list[str] = []
        #: The parameters with the error ignored, if the solution started from those.
        self.naive: Array | None = None
        #: Each row's influence on what was estimated beforehand, (nuisances, n).
        self.nuisance_influence, self._outside_sums = _by_sample([own.influence for own in nuisances], data.sample)
        self._last_rates: tuple[Array, Array] | None = None

    @property
    def counted(self) -> Array:
        return self.data.y > 0 if self.data.response.times else super().counted

    def effective_size(self, design_effect: float) -> float:
        if not self.data.settings.conventions.counts_effective_rows:
            return self.sample_size
        return super().effective_size(design_effect)

    @cached_property
    def df_shift(self) -> float:  # type: ignore[override]
        return float(self.kernel_freedom.sum() - np.diag(self.bread) @ self.ridge - len(self.system.blocks.extras))

    @cached_property
    def kernel_freedom(self) -> Array:
        return self.profile.freedom(self.root.params) if self.profile else np.zeros(0)

    def coefficients(self, params: Array) -> Array:
        mean = params[: self.data.size]
        return np.append(mean, self.profile.curves(params)) if self.profile else mean

    def contributions(self, params: Array) -> Array:
        rows = super().contributions(params)
        if len(self.nuisance_influence):
            centred = self.nuisance_influence - self.nuisance_influence.mean(axis=1, keepdims=True)
            rows += centred.T @ self._rates(params)[:, : len(params)]
        return rows

    def textbook_meat(self, params: Array) -> Array | None:
        system, data = self.system, self.data
        if not system.is_linear or self.profile or self.nuisances or data.needs or data.response_error:
            return None
        if len(data.weights) > 1 or self.sampling.is_clustered or (data.latent and max(data.dependence.degrees) > 1):
            return None
        columns = np.zeros((len(params), self.nobs))
        columns[self._observed_blocks.indices[0]] = self._observed_blocks.matrices[0]
        residuals = system.level_residuals(params)
        shared = columns @ residuals / self.nobs
        return np.mean(residuals**2) * (columns @ columns.T) / self.nobs + np.outer(shared, shared)

    def influence(self, params: Array, bread: Array) -> Influence:
        own, size = influence_of(self.contributions(params), bread), self.data.size
        if self.profile is None:
            return Influence(own.parts, own.loading[:, :size])
        direct, rates = self.profile.curve_influence(params)
        parts = [*own.parts, direct, self.nuisance_influence.T / self.nobs]
        on_curves = np.vstack(
            [own.loading @ rates.T, self.profile.terms.centring.T, self._rates(params)[:, len(params) :]]
        )
        on_params = np.zeros((len(on_curves), size))
        on_params[: len(params)] = own.loading[:, :size]
        return Influence(parts, np.hstack([on_params, on_curves]))

    @cached_property
    def _external_influence(self) -> Array:
        """An external study's influence on the nuisances, compressed to no more rows than there are of those."""
        sums, size = self._outside_sums, len(self.nuisance_influence)
        if not sums.size:
            return np.zeros((0, size))
        return np.pad(np.linalg.qr(sums, mode="r"), ((0, 0), (0, size - sums.shape[1])))

    def outside(self, params: Array) -> Array:
        if not len(self._external_influence):
            return super().outside(params)
        return self._external_influence @ self._rates(params)[:, : len(params)]

    def outside_influence(self, params: Array, bread: Array) -> Array:
        """The same rows' influence on the coefficients."""
        on_params = self.outside(params) @ bread.T / self.nobs
        if self.profile is None:
            return on_params[:, : self.data.size]
        direct = self._external_influence @ self._rates(params)[:, len(params) :] / self.nobs
        on_curves = on_params @ self.profile.curve_influence(params)[1].T + direct
        return np.hstack([on_params[:, : self.data.size], on_curves])

    def _rates(self, params: Array) -> Array:
        if self._last_rates is None or not np.array_equal(self._last_rates[0], params):
            self._last_rates = params, self.nuisance_rates(params)
        return self._last_rates[1]

    def nuisance_rates(self, params: Array) -> Array:
        """A row for each nuisance: the derivatives in it of the equations' mean, then of any kernel curves."""

        def measure(equations: System) -> Array:
            return np.append(equations.mean(params), equations.curves(params) if isinstance(equations, Profile) else [])

        rates = [
            (measure(own.moved(own.step)) - measure(own.moved(-own.step))) / (2 * own.step) for own in self.nuisances
        ]
        return np.reshape(rates, (len(rates), len(params) + (len(self.profile.terms.centring) if self.profile else 0)))

    def completed(self, sandwich: Array, params: Array, bread: Array) -> Array:
        """With the splines' bias, averaged over the penalty's prior as in mgcv, so that bands cover."""
        size = self.data.size
        covariance = sandwich if self.profile else sandwich[:size, :size]
        if len(self._external_influence):
            covariance += (outside := self.outside_influence(params, bread)).T @ outside
        if self.ridge.any():
            covariance[:size, :size] += (bread[:size] * self.prior_variance(params)) @ bread[:size].T / self.nobs
        if self.data.response_error and self.data.settings.conventions.trusts_error_bars:
            rows = self.rows_from_error_bars(params) @ bread[:size].T / self.nobs
            covariance[:size, :size] = at_least(covariance[:size, :size], rows.T @ rows)
        return covariance

    def rows_from_error_bars(self, params: Array) -> Array:
        """Each row's part in the equations if its residual were one SD of what the stated errors alone give it."""
        return np.zeros((0, len(params)))

    def _require_ordinary_equations(self, cov_type: str) -> None:
        if self.profile or self.method.simulates:
            raise MEVSError(
                f'cov_type="{cov_type}" is not defined for {"a kernel smooth" if self.profile else "SIMEX"}. '
                f'Use "HC0" or "HC1".'
            )

    def row_information(self, params: Array) -> Callable[[Array], Array]:
        self._require_ordinary_equations("HC3")
        if self.family.is_cox:
            raise MEVSError('cov_type="HC3" is not defined for a Cox model. Use "HC0" or "HC1".')
        return self.system.row_information(params)

    @np.errstate(all="ignore")
    def model_covariance(self, params: Array, bread: Array, df: float) -> Array:
        """The dispersion over Fisher's expected information, with the weights as precisions, as in R's glm."""
        self._require_ordinary_equations("nonrobust")
        data, family, size = self.data, self.family, self.data.size
        if self.method.corrects or self.sampling.is_clustered:
            ignored = "the noise that correcting the error adds" if self.method.corrects else "groups="
            raise MEVSError(f'cov_type="nonrobust" would ignore {ignored}. Use "HC0", "HC1" or "HC3".')
        if family.is_cox:
            total = self.nobs if data.case_weights is None else data.case_weights.sum()
            return bread @ self.equations.linearise(params)[1] @ bread.T / total
        design, blocks = data.observed_design, self._observed_blocks
        eta, gradient = design.predictor(data.start).at(design.observed(), EVERY_ROW).evaluate(blocks.local(params))
        eta, gradient = eta[:, 0], gradient[:, :, 0]
        mu, alpha = family.mean(eta), self.system.dispersion(params, 1.0)
        weights = data.weights * self.data.trials * family.rate(eta, mu) ** 2 / family.variance(mu, alpha)
        information = blocks.information(gradient[:, None] * gradient * weights) / self.nobs + np.diag(
            self.ridge[:size]
        )
        # What the penalty adds to the information is kept, and only the data's part is replaced.
        kept = np.flatnonzero(np.diag(bread))
        own = kept[kept < size]
        pull = inverse(bread[np.ix_(kept, kept)]) - self.equations.linearise(params)[1][np.ix_(kept, kept)]
        block, expected = np.ix_(own, own), np.zeros((size, size))
        expected[block] = inverse(information[block] + pull[: len(own), : len(own)])
        if family.estimates_scale:
            scale = pearson_dispersion(self.data, eta) / (self.nobs - df)
        else:
            scale = 1 / (self.nobs if data.case_weights is None else data.case_weights.sum())
        return scale * expected @ information @ expected.T

    def lone_support(self, names: list[str]) -> list[str]:
        return self.data.lone_support

    def prior_variance(self, params: Array) -> Array:
        if not self.ridge.any():
            return self.ridge
        return scale_of(self.data, self.system, params, self.df) * self.system.clustering * self.ridge

    def freedom(self, bread: Array) -> list[float]:
        """Each curve's effective degrees of freedom."""
        each, kernels = spline_freedom(bread, self.ridge), iter(self.kernel_freedom)
        return [
            len(curve.constant) + len(curve.line) + next(kernels) if curve.is_kernel else each[curve.indices].sum()
            for curve in self.data.curves
        ]

    def eta(self, coefs: Array) -> Array:
        """At the observed values."""
        design, size = self.data.observed_design, self.data.size
        c = self._observed_blocks.local(coefs[:size])
        if self.profile:
            c[0] += self.profile.terms.to_rows @ coefs[size:]
        return design.observed_eta(c)

    @cached_property
    def _observed_blocks(self) -> Blocks:
        return blocks_of(self.data, self.data.observed_design)

    def deviance(self, params: Array, coefs: Array, weights: Array) -> float:
        if self.data.risk_sets:
            return self.data.risk_sets.deviance(self.eta(coefs), weights)
        with np.errstate(all="ignore"):
            mu = self.family.mean(self.eta(coefs))
        if self.data.response_rates and self.data.undone:
            floor, span = self.data.response_rates.floor_and_span
            mu = floor + span * mu
        return self.family.deviance(self.data.y, self.data.trials, mu, weights, self.alpha(params))

    def fitted(self, coefs: Array) -> Array:
        """The mean at the observed values; in a Cox model, the expected number of events."""
        sets, eta = self.data.risk_sets, self.eta(coefs)
        return sets.expected(eta, self.data.row_weights) if sets else self.family.mean(eta)

    def alpha(self, params: Array) -> float:
        """The negative binomial's, where it is estimated."""
        return self.system.dispersion(params, 1.0)

    def corrected_dispersion(self, params: Array) -> float:
        """The mean squared Pearson residual, less the part that the error adds. It can be negative."""
        squares = self.system.score.unbiased(lambda score, c: score.squared_residuals(c), self.system.local(params))
        return float(np.mean(self.data.weights * squares))

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        """Of the response given the true covariates; NaN where the method does not estimate it."""
        if self.family.is_cox:
            return 1.0
        if LOG_DISPERSION in self.system.blocks.extras or not self.family.estimates_scale:
            return self.system.dispersion(params, float(getattr(self.family.statsmodels, "alpha", 1.0)))
        if self.data.response_error:
            return np.nan
        base = self.system.score.base
        if isinstance(base, Corrected) or (isinstance(base, GLMScore) and base is not self.system.score):
            return max(self.corrected_dispersion(params), 0.0) * self.nobs / (self.nobs - df)
        return (
            np.nan
            if self.method.corrects
            else pearson_dispersion(self.data, self.eta(coefs)) * self.nobs / (self.nobs - df)
        )

    def dispersion_se(self, params: Array, df: float) -> float:
        """Where the dispersion is an intrinsic scatter, and the method estimates it."""
        return np.nan

    def of_terms(self, kept: Array) -> tuple[Array, Array]:
        """The coefficients and their covariance with only the ``kept`` ones, and no penalty."""
        params, bread, _ = self.restricted(kept)
        fit = self.for_terms(kept)
        params, bread = self.carried_to(fit, params, bread)
        return fit.coefficients(params), fit.covariance(params, bread)

    def refuse_exact_fit(self) -> None:
        y = self.data.response.per_trial
        if np.abs(y - self.fitted(self.coefficients(self.root.params))).max() <= 1e-10 * np.abs(y).max():
            raise MEVSError("The model fits the response exactly, so terms cannot be ranked. Use penalty=None.")

    def for_selection(self, options: Options) -> "ModelFit":
        """The fit that a path starts from."""
        return self

    def selector(self, options: Options, tick: Callable[[], None] = lambda: None) -> Selector:
        try:
            start = self.for_selection(options)
        except NoRootError:
            start = self
        return selector_for(start, self.data.terms(options.hierarchy and options.penalty is not None), options, tick)

    @cached_property
    def _full_deviance(self) -> float:
        params = self.root.params
        return self.deviance(params, self.coefficients(params), self.data.row_weights)

    def base_loss(self, size: float | None = None) -> float:
        if self.family.estimates_scale or self.family.is_cox:
            return super().base_loss(size)
        return self._full_deviance * (size or self.sample_size) / self.sample_size

    def plugin_loss(self, params: Array) -> float:
        # Deviances under different values of a negative binomial's alpha cannot be compared.
        with_alpha = params if self.data.settings.legacy else self.root.params
        deviance = self.deviance(with_alpha, self.coefficients(params), self.data.row_weights)
        if self.family.is_cox:
            return self.base_loss() + deviance - self._full_deviance
        return deviance * self.base_loss() / self._full_deviance if self.family.estimates_scale else deviance
