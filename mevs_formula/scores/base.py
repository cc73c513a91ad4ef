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

    With K local coefficients it takes K numbers a row where the matrices would take K squared.
    """

    pairs: tuple[tuple[Array, Array], ...]
    weight: Array | float
    omega: Array

    def dense(self) -> Array:
        return sum((left[:, None] * right for left, right in self.pairs), -self.weight * self.omega)

    def __mul__(self, factor: Array | float) -> "Factored":
        return Factored(tuple((left * factor, right) for left, right in self.pairs), self.weight * factor, self.omega)

    def __sub__(self, other: "Factored") -> "Factored":
        return Factored(self.pairs + (other * -1.0).pairs, self.weight - other.weight, self.omega)

    def __getitem__(self, k: int) -> Array:
        return sum((left[k] * right for left, right in self.pairs), -self.weight * self.omega[k])


class Score(ABC):
    """An estimating function u of each row's local coefficients c. Both are (K, n)."""

    precision = 1e-11
    #: Whether evaluating a block of rows at a time costs nothing extra.
    separable = True

    @property
    def is_linear(self) -> bool:
        """In c."""
        return False

    @abstractmethod
    def values(self, c: Array) -> Array: ...

    @abstractmethod
    def linearise(self, c: Array) -> tuple[Array, Array]:
        """u, and minus its derivative in c, (K, K, n)."""

    def compact(self, c: Array) -> tuple[Array, Any]:
        """``linearise``, whose second part may be ``Factored``."""
        return self.linearise(c)

    @abstractmethod
    def take(self, rows: Rows) -> "Score": ...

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
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: take_rows(v, rows) for k, v in own.items() if isinstance(v, np.ndarray)})


@dataclass(frozen=True)
class Affine(ClosedForm):
    """A score for a predictor c'h(x). ``h`` is h at the observed values, and ``omega`` its error covariance."""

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
        return self.factored(c) if len(c) > FEW_BLOCKS and self.omega.shape[2] == 1 else self.linearise(c)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        values, local_information = self.factored(c)
        return values[0], local_information[0][0]

    def parts(self, c: Array) -> tuple[Array, Array, Array]:
        """eta at the observed values, the covariance of h's error with eta's, and the variance of eta's."""
        shared = self.omega.shape[2] == 1
        pull = self.omega[:, :, 0] @ c if shared else np.einsum("kln,ln->kn", self.omega, c)
        return np.einsum("kn,kn->n", c, self.h), pull, np.einsum("kn,kn->n", c, pull)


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
        changes = np.array([values - self.nearby(c + step[:, None], axis) for axis, step in enumerate(steps)])
        return values, np.einsum("jkn,jl->kln", changes, self.units / self._STEP)

    def linearise_level(self, c: Array) -> tuple[Array, Array]:
        step = self._STEP / self.units[0, 0]
        values, moved = self.values(c)[0], c.copy()
        moved[0] += step
        return values, (values - self.values(moved)[0]) / step
