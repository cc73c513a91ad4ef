"""A solved model: its sandwich, with the smooths and any estimated error sizes, and its deviance."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..scores.system import Blocks, System
from ..selection.options import Options
from ..smoothing.profile import Profile
from ..smoothing.smoothness import spline_freedom
from ..solving.full_fit import FullFit
from ..solving.root import Root
from ..solving.sandwich import Influence, at_least, influence_of
from .assemble import blocks_of
from .error_free import scale_of
from .nuisance import Nuisance, rate_nuisances, split_by_sample

if TYPE_CHECKING:
    from ..methods.method import Method


class ModelFit(FullFit):
    """The full fit of a formula model, by any method."""

    def __init__(
        self, data: ModelData, root: Root[System], method: "Method", nuisances: Sequence[Nuisance] = ()
    ) -> None:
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
        self.nuisance_influence, self._outside_sums = split_by_sample([own.influence for own in nuisances], data.sample)
        self._last_rates: tuple[Array, Array] | None = None

    @property
    def counted(self) -> Array:
        return self.data.response.counted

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
        if self.data.error_bars and self.data.settings.conventions.trusts_error_bars:
            rows = self.rows_from_error_bars(params) @ bread[:size].T / self.nobs
            covariance[:size, :size] = at_least(covariance[:size, :size], rows.T @ rows)
        return covariance

    def rows_from_error_bars(self, params: Array) -> Array:
        """Each row's part in the equations if its residual were one SD of what the stated errors alone give it."""
        return np.zeros((0, len(params)))

    def _require_ordinary_equations(self, cov_type: str) -> None:
        if self.profile or self.method.simulates:
            obstacle = "a kernel smooth" if self.profile else self.method.name.upper()
            raise MEVSError(f'cov_type="{cov_type}" is not defined for {obstacle}. Use "HC0" or "HC1".')

    def row_information(self, params: Array) -> Callable[[Array], Array]:
        self._require_ordinary_equations("HC3")
        return self.system.row_information(params)

    def model_covariance(self, params: Array, bread: Array, df: float) -> Array:
        self._require_ordinary_equations("nonrobust")
        if self.method.corrects or self.sampling.is_clustered:
            ignored = "the noise that correcting the error adds" if self.method.corrects else "groups="
            raise MEVSError(f'cov_type="nonrobust" would ignore {ignored}. Use "HC0", "HC1" or "HC3".')
        return self.data.response.model_covariance(self, params, bread, df)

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
        c = self.observed_blocks.local(coefs[:size])
        if self.profile:
            c[0] += self.profile.terms.to_rows @ coefs[size:]
        return design.observed_eta(c)

    @cached_property
    def observed_blocks(self) -> Blocks:
        return blocks_of(self.data, self.data.observed_design)

    def deviance(self, params: Array, coefs: Array, weights: Array) -> float:
        """At the observed values."""
        return self.data.response.deviance(self, params, self.eta(coefs), weights)

    def fitted(self, coefs: Array) -> Array:
        """Each row's expected response at the observed values, (n,)."""
        return self.data.response.fitted(self.eta(coefs))

    def alpha(self, params: Array) -> float:
        """The negative binomial's, where it is estimated."""
        return self.system.dispersion(params, 1.0)

    def corrected_dispersion(self, params: Array) -> float:
        """The mean squared Pearson residual, less the part that the error adds. It can be negative."""
        squares = self.system.score.unbiased(lambda score, c: score.squared_residuals(c), self.system.local(params))
        return float(np.mean(self.data.weights * squares))

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        """Of the response given the true covariates; NaN where the method does not estimate it."""
        return self.data.response.dispersion(self, params, coefs, df)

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

    @cached_property
    def full_deviance(self) -> float:
        params = self.root.params
        return self.deviance(params, self.coefficients(params), self.data.row_weights)

    def base_loss(self, size: float | None = None) -> float:
        return self.data.response.base_loss(self, size or self.sample_size)

    def plugin_loss(self, params: Array) -> float:
        # Deviances under different values of a negative binomial's alpha cannot be compared.
        with_alpha = self.root.params if self.data.settings.conventions.compares_at_one_alpha else params
        deviance = self.deviance(with_alpha, self.coefficients(params), self.data.row_weights)
        return self.data.response.plugin_loss(self, deviance)
