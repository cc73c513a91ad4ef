"""Solving the corrected equations, from the naive fit."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from ..exceptions import NoRootError
from ..measurement.errors import Errors
from ..scores.choose import Situation
from ..scores.predictor import EVERY_ROW
from ..selection.root import Root, Stalled, Strayed, continue_root, find_root
from ..smoothing.profile import Profile
from ..smoothing.smoothness import Ridged
from .assembly import Assembly
from .full import ModelFit, Nuisance
from .instruments import instrumented_blocks, variances_from_instruments
from .naive import ROUGH, Solved, refuse_no_overdispersion, smoothed, solve_naive
from .noise import contradicted_law, overstated_error

#: The lattice is laid again once the model is steeper than it was laid for by this share.
RELAY = 0.25
MAX_LAYOUTS = 15


def variance_nuisances(errors: Errors, step: float, build: Callable[[Errors], Ridged]) -> list[Nuisance]:
    """One for each error variance that was estimated, measured relative to its value."""
    nuisances = []
    for unit, variable in zip(np.eye(len(errors.variables)), errors.variables):
        if variable.influence is not None:

            def moved(change: float, unit: Array = unit) -> Ridged:
                return build(errors.scaled(1 + change * unit))

            nuisances.append(Nuisance(variable.influence / variable.variance, step, moved))
    return nuisances


def situation_of(assembly: Assembly, joint: bool = False, dispersion: float = 1.0) -> Situation:
    problem, design = assembly.problem, assembly.problem.design
    likelihood = assembly.likelihood(design, joint, dispersion)
    plug_in = design.observed()[:, :, 0]
    return Situation(likelihood, problem.errors, design.variables, plug_in, problem.settings.working_density)


class Correction:
    """The score is chosen on construction, so that a refusal comes before any fitting."""

    def __init__(self, assembly: Assembly) -> None:
        self.assembly, self.problem = assembly, assembly.problem
        self.situation = situation_of(assembly)
        family, settings = assembly.family, self.problem.settings
        self.method = self.situation.choose(settings.method)
        if settings.legacy and settings.method == "auto" and (family.kind, self.method) == ("poisson", "corrected"):
            self.method = "conditional"
        self.joint = self.method == "efficient" and (family.has_scale or family.estimates_alpha)
        self.blocks = assembly.blocks(self.problem.design, self.joint)
        self.cautions: list[str] = []
        if self.method == "instrumental":
            self.blocks, self.cautions = instrumented_blocks(assembly, self.situation, self.blocks)

    @np.errstate(all="ignore")
    def solve(self, tick: Callable[[], None]) -> ModelFit:
        assembly, errors = self.assembly, self.problem.errors
        naive = solve_naive(assembly, self.problem.observed_design, final=False)
        start = naive.root.params
        if self.method == "efficient":
            self.situation = situation_of(assembly, self.joint, naive.system.noise**2)
            start = np.append(start, np.log([naive.system.noise**2] * (self.blocks.size - len(start))))
        pilot = start

        def solve_at(fraction: float, params: Array) -> tuple[Ridged, Root]:
            nonlocal pilot
            for _ in range(MAX_LAYOUTS):
                pilot, equations = params, self._equations(errors.scaled(fraction), params, naive)
                try:
                    precision = 0.0 if fraction == 1 else ROUGH
                    return equations, find_root(equations, params, precision, self._outgrows(params, naive, tick))
                except Strayed as strayed:
                    params = strayed.reached
                    refuse_no_overdispersion(assembly, params)
            raise Stalled(params)

        try:
            equations, root = continue_root(solve_at, start)
        except NoRootError as error:
            if self.method not in ("conditional", "efficient") or self.situation.is_binary:
                raise
            advice = self.situation.mean_only_advice()
            raise NoRootError(f"{error} Or the response may not follow its family's law: {advice}") from None
        assert isinstance(equations, Ridged)
        try:
            solved = smoothed(assembly, Solved(equations, root), 1e-3 if self.method == "efficient" else 1e-5)
        except Stalled:
            raise NoRootError(
                "No root of the corrected equations was found: it was lost as the splines' smoothness was chosen. "
                "The data may not support so large an error. Check its size, or simplify the formula."
            ) from None
        step = 0.02 if self.method == "efficient" else 1e-3
        nuisances = variance_nuisances(errors, step, lambda moved: self._equations(moved, pilot, solved))
        fit = ModelFit(assembly, solved, self.method, nuisances)
        fit.cautions += self.cautions + overstated_error(fit) + contradicted_law(fit, self.situation)
        if self.method == "instrumental":
            fit.fitted_errors = variances_from_instruments(fit, self.situation)
        return fit

    def _local(self, params: Array, like: Solved) -> Array:
        c = self.blocks.local(params)
        if isinstance(profile := like.system, Profile):
            c[0] += profile.terms.spread @ profile.terms.levels(profile.terms.theta)
        return c

    def _equations(self, errors: Errors, pilot: Array, like: Solved) -> Ridged:
        score = self.situation.score(self.method, errors, lambda: self._local(pilot, like))
        return self.assembly.equations(self.blocks, score, like.system.noise, like.equations.ridge, like.equations)

    def _outgrows(self, pilot: Array, like: Solved, tick: Callable[[], None]) -> Callable[[Array], bool]:
        """Whether parameters make the model steeper than a lattice laid out for ``pilot`` can follow."""
        if self.method != "efficient":
            return lambda _: False
        likelihood = self.situation.likelihood
        reach = self.situation.errors.sd.mean(axis=1)[:, None, None] * np.array([0.0, 0.1])
        surface = likelihood.predictor.at(self.situation.plug_in[:, :, None] + reach, EVERY_ROW)

        def steepness(params: Array) -> float:
            tick()
            c, phi = likelihood.split(self._local(params, like))
            return float(np.nanmean(np.abs(np.diff(surface.evaluate(c)[0]))) / np.sqrt(phi))

        most = (1 + RELAY) * steepness(pilot)
        return lambda params: steepness(params) > most
