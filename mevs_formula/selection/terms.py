"""The terms among which selection chooses."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..labels import find_label

INTERCEPTS = ("Intercept", "const")


@dataclass(frozen=True)
class Terms:
    """The coefficients' names, and the terms in which they are kept or dropped together."""

    names: list[str]
    #: The label of each coefficient's term.
    of_coefficients: list[str]
    #: Terms that are not penalised unless ``penalty_weights=`` says so.
    unpenalised: Collection[str] = INTERCEPTS
    #: Labels that ``keep=`` may name to no effect.
    smooths: Sequence[str] = ()
    #: ``parents[child, parent]``: the child may stay only with the parent.
    parents: Array | None = None
    #: params = centring @ centred params.
    centring: Array | None = None

    @cached_property
    def labels(self) -> list[str]:
        """The terms' labels, in order of first appearance."""
        return list(dict.fromkeys(self.of_coefficients))

    @cached_property
    def columns(self) -> list[Array]:
        """The positions of each term's coefficients, in the order of ``labels``."""
        found: dict[str, list[int]] = {}
        for index, term in enumerate(self.of_coefficients):
            found.setdefault(term, []).append(index)
        return [np.array(positions) for positions in found.values()]

    def weights(self, keep: list[str], multipliers: dict[str, float]) -> Array:
        """The multiplier of lambda for each term; 0 leaves it unpenalised."""
        known = [*self.labels, *self.smooths]
        is_unpenalised = [term in self.unpenalised for term in known]
        weights = np.where(is_unpenalised, 0.0, 1.0)
        kept = [find_label(term, known, "keep=") for term in keep]
        for term, weight in multipliers.items():
            index = find_label(term, self.labels, "penalty_weights=")
            if index in kept and weight:
                raise MEVSError(f"{term} is in both keep= and penalty_weights=. Name it in one.")
            weights[index] = weight
        weights[kept] = 0.0
        return weights[: len(self.labels)]
