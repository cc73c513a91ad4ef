"""Joining a design, the smooths and a score into equations.

Parameters run: the parametric coefficients, the curves' constants and splines, then any log(dispersion).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._arrays import Array, inverse
from ..formula.design import Design
from ..scores.base import Score
from ..scores.glm import GLMScore
from ..scores.likelihood import Likelihood, ShiftedScore
from ..scores.predictor import LinearPredictor, NonlinearPredictor, Predictor
from ..scores.system import Blocks, System
from ..smoothing.kernel import KernelGrid, Windows
from ..smoothing.profile import KernelTerms, Profile
from ..smoothing.smoothness import Ridged, Roughness
from ..smoothing.spline import DEFAULT_SIZE, Spline, learn_spline
from .problem import Problem


class Assembly:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.family = problem, problem.family
        self.y, self.trials = problem.response.y, problem.response.trials
        #: How many parameters belong to the mean.
        self.size = len(problem.names) + len(problem.smooth_columns)

    def blocks(self, design: Design, joint: bool) -> Blocks:
        problem = self.problem
        indices, matrices = list(design.indices), list(design.matrices)
        if len(problem.smooth_columns):
            indices[0] = np.append(indices[0], np.arange(len(problem.names), self.size))
            matrices[0] = np.vstack([matrices[0], problem.smooth_columns])
        if joint:
            indices.append(np.array([self.size]))
            matrices.append(np.ones((1, problem.nobs)))
        return Blocks(indices, matrices, matrices, problem.offset)

    def predictor(self, design: Design) -> Predictor:
        if not design.remainder:
            return LinearPredictor(len(design.functions), design.functions_at)
        start = np.abs(self.problem.start)
        return NonlinearPredictor(len(design.indices), design.remainder_at, np.where(start > 0, start / 100, 1e-2))

    def likelihood(self, design: Design, joint: bool, dispersion: float = 1.0) -> Likelihood:
        if self.family.kind == "negativebinomial" and not self.family.estimates_alpha:
            dispersion = self.family.statsmodels.alpha
        return Likelihood(self.family, self.predictor(design), self.y, self.trials, joint, dispersion)

    def error_free_score(self, design: Design, params: Array) -> Score:
        """The ordinary score for a design that has no latent variables."""
        joint = self.family.estimates_alpha
        if not (design.remainder or joint):
            return GLMScore(self.family, self.y, self.trials)
        likelihood, x = self.likelihood(design, joint), design.observed()
        frame = likelihood.frame(self.blocks(design, joint).local(params), x[:, :, 0])
        return ShiftedScore(likelihood, frame, np.arange(design.nobs), x, np.ones((1, 1)))

    def equations(self, blocks: Blocks, score: Score, noise: float, ridge: Array, like: Ridged | None) -> Ridged:
        """``like`` is a solved system, whose kernel curves are the starting point for these."""
        ridge = np.append(ridge[: self.size], np.zeros(blocks.size - self.size))
        if self.kernel_terms is None:
            return Ridged(System(blocks, score, self.problem.weights, noise), ridge)
        terms = replace(like.inner.terms if like and isinstance(like.inner, Profile) else self.kernel_terms)
        if terms.params is not None and len(terms.params) != blocks.size:
            terms.params = terms.rates = None
        return Ridged(Profile(blocks, score, self.problem.weights, noise, terms), ridge)

    def roughness(self, size: int) -> Roughness | None:
        rows = []
        for curve in self.problem.curves:
            if isinstance(curve.basis, Spline) and curve.basis.penalty.any():
                rows.append(np.zeros(size))
                rows[-1][curve.shape] = curve.basis.penalty
        return Roughness(np.array(rows)) if rows else None

    @cached_property
    def kernel_inputs(self) -> list[tuple[Array, Array]]:
        return [inputs for curve, inputs in zip(self.problem.curves, self.problem.curve_inputs) if curve.is_kernel]

    @cached_property
    def kernel_terms(self) -> KernelTerms | None:
        curves = [curve for curve in self.problem.curves if curve.is_kernel]
        if not curves:
            return None
        grid, z = curves[0].basis, self.kernel_inputs[0][0]
        assert isinstance(grid, KernelGrid)
        multipliers = np.array([multiplier for _, multiplier in self.kernel_inputs])
        outcomes = [self.y > 0] if self.family.kind != "gaussian" else []
        if self.family.kind == "binomial":
            outcomes.append(self.y < self.trials)
        windows = Windows(grid, z, multipliers, outcomes, curves[0].label)
        weights, interpolation = self.problem.row_weights, grid(z)
        projections = []
        for curve, used in zip(curves, multipliers != 0):
            at_rows, at_nodes = (np.vander(x - curve.centre, 1 + len(curve.line)) for x in (z, grid.nodes))
            weighted = at_rows.T * (weights * used)
            projections.append(at_nodes @ inverse(weighted @ at_rows) @ (weighted @ interpolation))
        return KernelTerms(
            windows,
            sparse.hstack([interpolation.multiply(multiplier[:, None]) for multiplier in multipliers], "csr"),
            linalg.block_diag(*(np.eye(len(grid.nodes)) - projection for projection in projections)),
            np.inf if self.family.is_linear else self.family.eta_unit(self.y),
            np.zeros((len(grid.nodes), len(windows.design))),
        )

    def exact_columns(self, design: Design) -> Array:
        """Every exactly measured regressor, with a constant, and with splines standing in for kernel curves."""
        columns = [np.ones((1, design.nobs)), self.blocks(design, False).matrices[0]]
        for z, multiplier in self.kernel_inputs:
            size = min(DEFAULT_SIZE, len(np.unique(z)))
            columns.append(learn_spline(z, self.problem.row_weights, size)(z).T * multiplier)
        return np.vstack(columns)
