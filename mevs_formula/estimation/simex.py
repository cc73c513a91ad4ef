"""SIMEX: add more error, refit naively, and extrapolate quadratically back to none."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, NoRootError, shown
from ..measurement.errors import Errors
from ..selection.root import Root, Stalled, find_root
from ..selection.sandwich import Influence
from ..smoothing.smoothness import Ridged
from .assembly import Assembly
from .correction import variance_nuisances
from .full import ModelFit
from .naive import Solved, equations_like, solve_naive

#: Added error variance, as multiples of the stated one, and data sets at each (in antithetic pairs).
ADDED = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
DRAWS = 100
#: The weight of each level's mean estimate in the quadratic's value at -1.
EXTRAPOLATION = np.array([1.0, -1.0, 1.0]) @ np.linalg.pinv(np.vander(ADDED, 3, increasing=True))


def random_generator(seed: Any) -> np.random.Generator:
    """A child of the seed's stream, so that it never repeats data that were simulated with the same seed."""
    try:
        return np.random.default_rng(seed).spawn(1)[0]
    except (TypeError, ValueError):
        raise MEVSError(f"seed={shown(seed)} must be a whole number, 0 or more, or a NumPy generator.") from None


class SimexFit(ModelFit):
    """The estimate is linear in the naive fits, so each row's influence is extrapolated as they are."""

    @np.errstate(all="ignore")
    def __init__(self, assembly: Assembly, seed: Any, tick: Callable[[], None]) -> None:
        naive = solve_naive(assembly, assembly.problem.observed_design, final=True)
        super().__init__(assembly, naive, "simex", [])
        base = ModelFit(assembly, naive, "naive", [])
        self.df_shift, self.kernel_freedom = base.df_shift, base.kernel_freedom
        params, self._coefs, influence = (EXTRAPOLATION[0] * part for part in _summarise(base))
        random = random_generator(seed)
        for _ in range(DRAWS // 2):
            noise = random.standard_normal((*self.problem.errors.observed.shape, 1))
            for added, weight in zip(ADDED[1:], EXTRAPOLATION[1:] / DRAWS):
                for sign in (1, -1):
                    parts = _summarise(self._noisier(sign * np.sqrt(added) * noise))
                    for total, part in zip((params, self._coefs, influence), parts):
                        total += weight * part
            tick()
        covariance = Influence([influence], np.eye(len(self._coefs))).covariance(self.clusters)
        self.full_covariance = base.completed(covariance, naive.root.params, base.bread)
        self.root = Root(params, naive.root.slope)

    def coefficients(self, params: Array) -> Array:
        return self._coefs

    def _noisier(self, noise: Array) -> ModelFit:
        problem = self.problem

        def equations(errors: Errors) -> Ridged:
            noisier = errors.observed + errors.displaced(noise)[:, :, 0]
            try:
                design = problem.design_at(problem.values | dict(zip(problem.latent, noisier)))
            except MEVSError as error:
                raise MEVSError(f'With the error that SIMEX adds, {error} Or use method="auto".') from None
            return equations_like(self.assembly, design, self.solved)

        system = equations(problem.errors)
        try:
            solved = Solved(system, find_root(system, self.solved.root.params, 1e-7))
        except Stalled:
            raise NoRootError('One of the SIMEX refits has no root. Use method="auto" or fewer terms.') from None
        return ModelFit(self.assembly, solved, "naive", variance_nuisances(problem.errors, 1e-3, equations))


def _summarise(fit: ModelFit) -> tuple[Array, Array, Array]:
    params = fit.root.params
    return params, fit.coefficients(params), fit.influence(params, fit.bread).dense()
