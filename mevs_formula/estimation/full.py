"""A solved model: its sandwich, with the smooths and any estimated error sizes, and its deviance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, inverse
from ..exceptions import MEVSError
from ..scores.predictor import EVERY_ROW
from ..scores.system import Blocks
from ..selection.full import FullFit
from ..selection.sandwich import Influence, influence_of
from ..smoothing.profile import Profile
from ..smoothing.smoothness import Ridged, spline_freedom
from .assembly import Assembly
from .naive import Solved, observed_eta, pearson_dispersion, scale_of


@dataclass(frozen=True)
class Nuisance:
    """A quantity estimated beforehand, such as an error variance.

    Its own equation does not involve the coefficients, so stacking it with theirs comes to adding
    its influence, times their derivative in it, to each row. ``moved(t)`` builds the equations with
    it changed by t.
    """

    influence: Array
    step: float
    moved: Callable[[float], Ridged]


class ModelFit(FullFit):
    def __init__(self, assembly: Assembly, solved: Solved, method: str, nuisances: list[Nuisance]) -> None:
        problem = assembly.problem
        super().__init__(solved.equations, solved.root, len(problem.names), problem.sample.clusters)
        self.assembly, self.solved, self.method, self.nuisances = assembly, solved, method, nuisances
        self.problem, self.family, self.ridge = problem, problem.family, solved.equations.ridge
        self.profile = solved.system if isinstance(solved.system, Profile) else None
        self.joint = len(self.root.params) > assembly.size
        self.cautions: list[str] = []
        #: Error variances, with their SEs, that only the fit could estimate.
        self.fitted_errors: dict[str, tuple[float, float]] = {}
        self._last_shifts: tuple[Array, list[tuple[Array, Array]]] | None = None

    @cached_property
    def df_shift(self) -> float:  # type: ignore[override]
        return float(self.kernel_freedom.sum() - np.diag(self.bread) @ self.ridge - self.joint)

    @cached_property
    def kernel_freedom(self) -> Array:
        return self.profile.freedom(self.root.params) if self.profile else np.zeros(0)

    def coefficients(self, params: Array) -> Array:
        mean = params[: self.assembly.size]
        return np.append(mean, self.profile.curves(params)) if self.profile else mean

    def contributions(self, params: Array) -> Array:
        rows = super().contributions(params)
        for nuisance, (shift, _) in zip(self.nuisances, self._shifts(params)):
            centred = nuisance.influence - nuisance.influence.mean()
            for column, rate in zip(rows.T, shift):
                column += rate * centred
        return rows

    def influence(self, params: Array, bread: Array) -> Influence:
        own, shifts = influence_of(self.contributions(params), bread), self._shifts(params)
        size = self.assembly.size
        if self.profile is None:
            return Influence(own.parts, own.loading[:, :size])
        direct, rates = self.profile.curve_influence(params)
        parts = [
            *own.parts,
            direct,
            *(nuisance.influence[:, None] / self.nobs for nuisance in self.nuisances),
        ]
        on_curves = np.vstack([own.loading @ rates.T, self.profile.terms.centring.T, *(move for _, move in shifts)])
        on_params = np.zeros((len(on_curves), size))
        on_params[: len(params)] = own.loading[:, :size]
        return Influence(parts, np.hstack([on_params, on_curves]))

    def _shifts(self, params: Array) -> list[tuple[Array, Array]]:
        if self._last_shifts is None or not np.array_equal(self._last_shifts[0], params):
            self._last_shifts = params, [self._response_to(nuisance, params) for nuisance in self.nuisances]
        return self._last_shifts[1]

    def _response_to(self, nuisance: Nuisance, params: Array) -> tuple[Array, Array]:
        """The derivatives in it of the equations' mean and of the kernel curves."""

        def measure(change: float) -> Array:
            equations = nuisance.moved(change)
            curves = equations.inner.curves(params) if isinstance(equations.inner, Profile) else np.zeros(0)
            return np.append(equations.mean(params), curves)

        rates = (measure(nuisance.step) - measure(-nuisance.step)) / (2 * nuisance.step)
        return rates[: len(params)], rates[len(params) :]

    def completed(self, sandwich: Array, params: Array, bread: Array) -> Array:
        """With the splines' bias, averaged over the penalty's prior as in mgcv, so that bands cover."""
        size = self.assembly.size
        covariance = sandwich if self.profile else sandwich[:size, :size]
        if self.ridge.any():
            covariance[:size, :size] += (bread[:size] * self.prior_variance(params)) @ bread[:size].T / self.nobs
        return covariance

    def _require_ordinary_equations(self, cov_type: str) -> None:
        if self.profile or self.method == "simex":
            raise MEVSError(
                f'cov_type="{cov_type}" is not defined for {"a kernel smooth" if self.profile else "SIMEX"}. '
                f'Use "HC0" or "HC1".'
            )

    def row_slopes(self, params: Array) -> Callable[[Array], Array]:
        self._require_ordinary_equations("HC3")
        return self.solved.system.row_slopes(params)

    @np.errstate(all="ignore")
    def model_covariance(self, params: Array, bread: Array, df: float) -> Array:
        """The dispersion over Fisher's expected information, with the weights as precisions, as in R's glm."""
        self._require_ordinary_equations("nonrobust")
        problem, family, size = self.problem, self.family, self.assembly.size
        if self.method not in ("glm", "naive") or self.clusters is not None:
            ignored = "groups=" if self.method in ("glm", "naive") else "the noise that correcting the error adds"
            raise MEVSError(f'cov_type="nonrobust" would ignore {ignored}. Use "HC0", "HC1" or "HC3".')
        design, blocks = problem.observed_design, self._observed_blocks
        eta, gradient = self.assembly.predictor(design).at(design.observed(), EVERY_ROW).evaluate(blocks.local(params))
        eta, gradient = eta[:, 0], gradient[:, :, 0]
        mu, alpha = family.mean(eta), np.exp(params[-1]) if self.joint else 1.0
        weights = problem.weights * self.assembly.trials * family.rate(eta, mu) ** 2 / family.variance(mu, alpha)
        information = blocks.slope(gradient[:, None] * gradient * weights) / self.nobs + np.diag(self.ridge[:size])
        # What the penalty adds to the slope is kept, and only the data's part is replaced.
        kept = np.flatnonzero(np.diag(bread))
        own = kept[kept < size]
        pull = inverse(bread[np.ix_(kept, kept)]) - self.equations.linearise(params)[1][np.ix_(kept, kept)]
        block, expected = np.ix_(own, own), np.zeros((size, size))
        expected[block] = inverse(information[block] + pull[: len(own), : len(own)])
        if family.estimates_scale:
            scale = pearson_dispersion(self.assembly, eta) / (self.nobs - df)
        else:
            scale = 1 / (self.nobs if problem.case_weights is None else problem.case_weights.sum())
        return scale * expected @ information @ expected.T

    def lone_support(self, names: list[str]) -> list[str]:
        return self.problem.lone_support

    def prior_variance(self, params: Array) -> Array:
        if not self.ridge.any():
            return self.ridge
        return scale_of(self.assembly, self.solved.system, params, self.df) * self.solved.clustering * self.ridge

    def freedom(self, bread: Array) -> list[float]:
        """Each curve's effective degrees of freedom."""
        each, kernels = spline_freedom(bread, self.ridge), iter(self.kernel_freedom)
        return [
            len(curve.constant) + len(curve.line) + next(kernels) if curve.is_kernel else each[curve.indices].sum()
            for curve in self.problem.curves
        ]

    def eta(self, coefs: Array) -> Array:
        """At the observed values."""
        design, size = self.problem.observed_design, self.assembly.size
        c = self._observed_blocks.local(coefs[:size])
        if self.profile:
            c[0] += self.profile.terms.spread @ coefs[size:]
        return observed_eta(design, c)

    @cached_property
    def _observed_blocks(self) -> Blocks:
        return self.assembly.blocks(self.problem.observed_design, False)

    def deviance(self, params: Array, coefs: Array, weights: Array) -> float:
        alpha = float(np.exp(params[-1])) if self.family.estimates_alpha else 1.0
        with np.errstate(all="ignore"):
            mu = self.family.mean(self.eta(coefs))
        return self.family.deviance(self.assembly.y, self.assembly.trials, mu, weights, alpha)

    @cached_property
    def _full_deviance(self) -> float:
        params = self.root.params
        return self.deviance(params, self.coefficients(params), self.problem.row_weights)

    def base_loss(self) -> float:
        return super().base_loss() if self.family.estimates_scale else self._full_deviance

    def plugin_loss(self, params: Array) -> float:
        # Deviances under different values of a negative binomial's alpha cannot be compared.
        with_alpha = params if self.problem.settings.legacy else self.root.params
        deviance = self.deviance(with_alpha, self.coefficients(params), self.problem.row_weights)
        return deviance * self.base_loss() / self._full_deviance if self.family.estimates_scale else deviance
