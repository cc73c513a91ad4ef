"""A solved model: its sandwich, with the smooths and any estimated error sizes, and its deviance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..scores.system import Blocks
from ..selection.full import FullFit
from ..selection.sandwich import Influence, centred_influence
from ..smoothing.profile import Profile
from ..smoothing.smoothness import Ridged, spline_freedom
from .assembly import Assembly
from .naive import Solved, observed_eta, scale_of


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

    @cached_property
    def df_shift(self) -> float:  # type: ignore[override]
        return float(self.kernel_freedom.sum() - np.diag(self.bread) @ self.ridge - self.joint)

    @cached_property
    def kernel_freedom(self) -> Array:
        return self.profile.freedom(self.root.params) if self.profile else np.zeros(0)

    def coefficients(self, params: Array) -> Array:
        mean = params[: self.assembly.size]
        return np.append(mean, self.profile.curves(params)) if self.profile else mean

    def influence(self, params: Array, bread: Array) -> Influence:
        rows = self.equations.rows(params)
        shifts = [self._response_to(nuisance, params) for nuisance in self.nuisances]
        for nuisance, (shift, _) in zip(self.nuisances, shifts):
            for column, rate in zip(rows.T, shift):
                column += rate * nuisance.influence
        own = centred_influence(rows, bread)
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

    def _response_to(self, nuisance: Nuisance, params: Array) -> tuple[Array, Array]:
        """The derivatives in it of the equations' mean and of the kernel curves."""

        def measure(change: float) -> Array:
            equations = nuisance.moved(change)
            curves = equations.inner.curves(params) if isinstance(equations.inner, Profile) else np.zeros(0)
            return np.append(equations.mean(params), curves)

        rates = (measure(nuisance.step) - measure(-nuisance.step)) / (2 * nuisance.step)
        return rates[: len(params)], rates[len(params) :]

    def covariance(self, params: Array, bread: Array) -> Array:
        return self.with_smoothing_bias(super().covariance(params, bread), params, bread)

    def with_smoothing_bias(self, covariance: Array, params: Array, bread: Array) -> Array:
        """Add the splines' bias, averaged over the penalty's prior as in mgcv, so that bands cover."""
        if self.ridge.any():
            size = self.assembly.size
            scale = scale_of(self.assembly, self.solved.system, params, self.df) / self.nobs
            covariance[:size, :size] += scale * (bread[:size] * self.ridge) @ bread[:size].T
        return covariance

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
        return super().base_loss() if self.family.has_scale else self._full_deviance

    def plugin_loss(self, params: Array) -> float:
        deviance = self.deviance(params, self.coefficients(params), self.problem.row_weights)
        return deviance * self.base_loss() / self._full_deviance if self.family.has_scale else deviance
