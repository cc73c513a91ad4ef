"""How the linear predictor depends on the true values, which decides the scores that apply."""

from functools import cached_property

import numpy as np

from .._arrays import Array
from ..measurement.errors import Errors
from ..scores import shape
from ..scores.predictor import LinearPredictor, Predictor
from .matrices import Design


class Dependence:
    """The predictor as a function of the variables that have error: its degree and, if that is 1, its slopes."""

    def __init__(self, design: Design, predictor: Predictor, errors: Errors) -> None:
        self.predictor = predictor
        self.errors = errors
        self.variables = design.variables
        #: The observed values, moved where need be into the domain of the formula's functions, (latent, n).
        self.plug_in = design.observed()[:, :, 0]

    @property
    def linear(self) -> LinearPredictor:
        """The predictor, for a caller that knows it to be linear in its coefficients."""
        assert isinstance(self.predictor, LinearPredictor)
        return self.predictor

    @cached_property
    def shared(self) -> bool:
        """Whether every row has the same functions of the true values."""
        return self.linear.is_shared(np.zeros((self.linear.size, 2)), self.plug_in[:, :, None])

    @cached_property
    def degrees(self) -> list[float]:
        """Its degrees as a polynomial in the true values, which are infinite if it is not one."""
        if not isinstance(self.predictor, LinearPredictor):
            return [np.inf]
        return shape.degrees(self.predictor, self.errors.observed, self.errors.sd, self.shared)

    @property
    def is_affine_with_normal_error(self) -> bool:
        return max(self.degrees) <= 1 and self.errors.all_normal

    @cached_property
    def affine_parts(self) -> tuple[Array, Array]:
        """h at the observed values, (functions, n), and its derivative, (functions, latent, n or 1)."""
        return shape.affine_parts(self.linear, self.errors.observed, self.shared)

    def affine(self, errors: Errors) -> tuple[Array, Array]:
        """h at the observed values, and the covariance that ``errors`` give it, (functions, functions, n or 1)."""
        h, derivative = self.affine_parts
        moves = errors.observed - self.errors.observed
        if moves.any():
            h = h + np.einsum("ka...,a...->k...", derivative, moves)
        if derivative.shape[2] == errors.covariance.shape[2] == 1:
            slopes = derivative[:, :, 0]
            covariance = slopes @ errors.covariance[:, :, 0] @ slopes.T
            return h, covariance[:, :, None]
        half = np.einsum("kb...,ba...->ka...", derivative, errors.covariance)
        return h, np.einsum("ka...,la...->kl...", half, derivative)
