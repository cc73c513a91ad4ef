"""Scores that see a row's local coefficients only through its predictor and that predictor's error variance."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

from .._arrays import Array
from .base import Affine, Factored


@dataclass(frozen=True)
class Mix:
    """Each row's vector ``on_h * h + on_covariance * omega c``, by its two multipliers: (n,) or numbers."""

    on_h: Array | float
    on_covariance: Array | float

    def of(self, h: Array, covariance: Array) -> Array:
        """The vectors themselves, (K, n), given omega c."""
        return self.on_h * h + self.on_covariance * covariance

    def __mul__(self, factor: Array | float) -> "Mix":
        return Mix(self.on_h * factor, self.on_covariance * factor)

    def __add__(self, other: "Mix") -> "Mix":
        return Mix(self.on_h + other.on_h, self.on_covariance + other.on_covariance)

    def __sub__(self, other: "Mix") -> "Mix":
        return Mix(self.on_h - other.on_h, self.on_covariance - other.on_covariance)


#: A sum of outer products, ``left right'``.
Pairs: TypeAlias = list[tuple[Mix, Mix]]


def scaled(pairs: Pairs, factor: Array | float) -> Pairs:
    """The sum times each row's ``factor``."""
    return [(left * factor, right) for left, right in pairs]


class SingleIndex(Affine):
    """A score u = a h + b omega c, where a and b depend only on eta = c'h and its error variance c'omega c."""

    #: False for a subclass that adds to u what is no mix of h and omega c.
    is_mix = True

    @abstractmethod
    def mix_and_pairs(self, eta: Array, variance: Array | float) -> tuple[Mix, Pairs]:
        """u, and what minus its derivative in c has besides -b omega."""

    def mix(self, eta: Array, variance: Array | float) -> Mix:
        """u."""
        return self.mix_and_pairs(eta, variance)[0]

    def values(self, c: Array) -> Array:
        eta, covariance, variance = self.parts(c)
        return self.mix(eta, variance).of(self.h, covariance)

    def factored(self, c: Array) -> tuple[Array, Factored]:
        eta, covariance, variance = self.parts(c)
        mix, pairs = self.mix_and_pairs(eta, variance)
        vectors = tuple((left.of(self.h, covariance), right.of(self.h, covariance)) for left, right in pairs)
        return mix.of(self.h, covariance), Factored(vectors, mix.on_covariance, self.omega)
