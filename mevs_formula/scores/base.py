"""What a score is.

A row's linear predictor is a function of its true values x and a few *local coefficients* c, such
as c_0 + c_1 x + c_2 x^2. A score gives each row's estimating function u for its own c. The exact
covariates enter only through c, so no score sees them; ``system`` applies the chain rule.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array, Rows, take_rows

_Closed = TypeVar("_Closed", bound="ClosedForm")
#: Up to this many local coefficients, their information is cheaper as it is than factored.
FEW_BLOCKS = 4


@dataclass(frozen=True)
class Factored:
    """Each row's local information, as the sum of the outer products ``left right'`` less ``weight * omega``.

    With K local coefficients it takes K numbers a row where the matrices would take K squared. ``left`` and
    ``right`` are (K, n), ``weight`` is (n,) or a number, and ``omega`` is (K, K, n or 1).
    """

    pairs: tuple[tuple[Array, Array], ...]
    weight: Array | float
    omega: Array

    def dense(self) -> Array:
        """The matrices themselves, (K, K, n)."""
        total = -self.weight * self.omega
        for left, right in self.pairs:
            total = total + left[:, None] * right
        return total

    def __mul__(self, factor: Array | float) -> "Factored":
        pairs = tuple((left * factor, right) for left, right in self.pairs)
        return Factored(pairs, self.weight * factor, self.omega)

    def __sub__(self, other: "Factored") -> "Factored":
        negated = other * -1.0
        return Factored(self.pairs + negated.pairs, self.weight - other.weight, self.omega)

    def __getitem__(self, k: int) -> Array:
        """Row k of the matrices, (K, n)."""
        total = -self.weight * self.omega[k]
        for left, right in self.pairs:
            total = total + left[k] * right
        return total


class Score(ABC):
    """An estimating function u of each row's local coefficients c. Both are (K, n)."""

    #: How closely the mean of u can be driven to zero, in its SDs.
    precision = 1e-11
    #: Whether evaluating a block of rows at a time costs nothing extra.
    separable = True

    @property
    def is_linear(self) -> bool:
        """Whether u is linear in c."""
        return False

    @abstractmethod
    def values(self, c: Array) -> Array:
        """u, (K, n)."""

    @abstractmethod
    def linearise(self, c: Array) -> tuple[Array, Array]:
        """u, and minus its derivative in c, (K, K, n)."""

    def compact(self, c: Array) -> tuple[Array, Any]:
        """``linearise``, whose second part may be ``Factored``."""
        return self.linearise(c)

    @abstractmethod
    def take(self, rows: Rows) -> "Score":
        """The score of the chosen rows."""

    @property
    def base(self) -> "Score":
        """The score that this one wraps, or itself."""
        return self

    def coarser(self) -> "Score":
        """A cheaper form that is good to about 1%, or itself."""
        return self

    def around(self, other: "Score") -> "Score":
        """The same wrapping of another score."""
        return other

    def unbiased(self, measure: Callable[[Any, Array], Array], c: Array) -> Array:
        """``measure(base, its c)`` for each row, with any misclassification undone."""
        return measure(self, c)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        """u_0 and minus its derivative in c_0, which is all that a local fit of a curve needs."""
        values, local_information = self.linearise(c)
        return values[0], local_information[0, 0]


@dataclass(frozen=True)
class ClosedForm(Score):
    """A score whose array fields all end in the row axis."""

    def values(self, c: Array) -> Array:
        return self.linearise(c)[0]

    def take(self: _Closed, rows: Rows) -> _Closed:
        taken = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                taken[field.name] = take_rows(value, rows)
        return replace(self, **taken)


@dataclass(frozen=True)
class Affine(ClosedForm):
    """A score for a predictor c'h(x).

    ``h`` (K, n) is h at the observed values, and ``omega`` (K, K, n or 1) is its error covariance.
    """

    y: Array
    h: Array
    omega: Array

    @abstractmethod
    def factored(self, c: Array) -> tuple[Array, Factored]:
        """u, and minus its derivative in c."""

    def values(self, c: Array) -> Array:
        return self.factored(c)[0]

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values, local_information = self.factored(c)
        return values, local_information.dense()

    def compact(self, c: Array) -> tuple[Array, Any]:
        if len(c) > FEW_BLOCKS and self.omega.shape[2] == 1:
            return self.factored(c)
        return self.linearise(c)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        values, local_information = self.factored(c)
        return values[0], local_information[0][0]

    def _times_omega(self, c: Array) -> Array:
        if self.omega.shape[2] == 1:
            return self.omega[:, :, 0] @ c
        return np.einsum("kln,ln->kn", self.omega, c)

    def parts(self, c: Array) -> tuple[Array, Array, Array]:
        """eta at the observed values (n,), the covariance of h's error with eta's (K, n), and eta's error variance."""
        covariance = self._times_omega(c)
        eta = np.einsum("kn,kn->n", c, self.h)
        variance = np.einsum("kn,kn->n", c, covariance)
        return eta, covariance, variance


class Differenced(Score):
    """A score with no closed-form derivative. ``units @ c`` has coordinates in which 1 is a natural step."""

    units: Array
    precision = 1e-8
    separable = False
    _STEP = 1e-5

    def nearby(self, c: Array, axis: int) -> Array:
        """``values``, a small step along one coordinate from the last ones."""
        return self.values(c)

    def linearise(self, c: Array) -> tuple[Array, Array]:
        values = self.values(c)
        steps = self._STEP * np.linalg.inv(self.units).T
        changes = []
        for axis, step in enumerate(steps):
            changes.append(values - self.nearby(c + step[:, None], axis))
        local_information = np.einsum("jkn,jl->kln", np.array(changes), self.units / self._STEP)
        return values, local_information

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        step = self._STEP / self.units[0, 0]
        values = self.values(c)[0]
        moved = c.copy()
        moved[0] += step
        change = values - self.values(moved)[0]
        return values, change / step
