"""The coordinates in which the penalty is applied."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, inverse, positive_root, whitener
from ..exceptions import MEVSError


@dataclass(frozen=True)
class Grouping:
    """Which parameters are kept or dropped together, and how hard each term is penalised."""

    columns: list[Array]
    #: Multiplier of lambda for each term; 0 leaves it unpenalised.
    weights: Array
    #: ``parents[child, parent]``: the child may stay only with the parent.
    parents: Array
    #: params = centring @ centred params, for the leading parameters.
    centring: Array


class Coordinates:
    """``params = matrix @ gamma``, with equations ``psi @ mixing``. The penalty acts on each group's norm.

    Unpenalised parameters are projected out of the others and whitened. That changes no solution,
    and makes the arithmetic the same whatever the origins and units of the data.
    """

    def __init__(self, slope: Array, grouping: Grouping, standardise: bool) -> None:
        size = len(slope)
        weights = grouping.weights.copy()
        weights[grouping.parents[weights == 0].any(axis=0)] = 0.0
        #: The penalised terms, as indices into the grouping. Group k of gamma is ``terms[k]``.
        self.terms = np.flatnonzero(weights)
        self.columns = [grouping.columns[term] for term in self.terms]
        self.parents = grouping.parents[np.ix_(self.terms, self.terms)]
        #: The group of each coordinate; one last group holds all that are unpenalised.
        self.group = np.full(size, len(self.terms))
        for k, columns in enumerate(self.columns):
            self.group[columns] = k
        sizes = np.array([len(columns) for columns in self.columns])
        self.weights = np.append(weights[self.terms] * np.sqrt(sizes), 0.0)

        self.matrix = np.eye(size)
        leading = len(grouping.centring)
        self.matrix[:leading, :leading] = grouping.centring
        self.mixing = self.matrix.copy()
        try:
            self._orthogonalise(slope, standardise)
        except np.linalg.LinAlgError:
            raise MEVSError(
                "Some term has no information of its own in the full model, so the terms cannot be put on "
                "one scale. Remove some, or fit with penalty=None."
            ) from None

    def _orthogonalise(self, slope: Array, standardise: bool) -> None:
        free = self.group == len(self.terms)
        if free.any():
            base = self.matrix[:, free]
            own = base.T @ slope @ base
            solver, root = inverse(own), positive_root(own)
            self.matrix -= base @ (solver @ (base.T @ slope @ self.matrix))
            self.mixing -= base @ (solver.T @ (base.T @ slope.T @ self.mixing))
            self.matrix[:, free], self.mixing[:, free] = base @ np.linalg.inv(root), base @ solver.T @ root.T
        if standardise:
            information = self.slope(slope)
            for columns in self.columns:
                rotation = whitener(information[columns][:, columns])
                for side in (self.matrix, self.mixing):
                    side[:, columns] = side[:, columns] @ rotation

    def slope(self, slope: Array) -> Array:
        return self.mixing.T @ slope @ self.matrix

    def norms(self, gamma: Array) -> Array:
        return np.sqrt(np.bincount(self.group, gamma * gamma, len(self.weights)))

    def sizes(self, gamma: Array) -> Array:
        """Each penalised term's norm, with its sign if it has one column."""
        signs = [np.sign(gamma[columns[0]]) if len(columns) == 1 else 1.0 for columns in self.columns]
        return self.norms(gamma)[:-1] * signs

    def active(self, gamma: Array) -> Array:
        """Which coordinates are in the model."""
        kept = self.norms(gamma) > 0
        kept[-1] = True
        return kept[self.group]
