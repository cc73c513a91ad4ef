"""The coordinates in which the penalty is applied."""

import numpy as np

from .._arrays import Array, inverse, positive_root, whitener
from ..exceptions import MEVSError
from .terms import Terms


class Coordinates:
    """The coordinates gamma in which the penalty acts on each term's norm.

    ``params = matrix @ gamma``, with equations ``psi @ mixing``. Unpenalised parameters are projected out of the
    others and whitened. That changes no solution, and makes the arithmetic the same whatever the origins and units.
    """

    def __init__(self, information: Array, terms: Terms, weights: Array, standardise: bool) -> None:
        size = len(information)
        parents = np.zeros((len(weights),) * 2, dtype=bool) if terms.parents is None else terms.parents
        weights = np.where(parents[weights == 0].any(axis=0), 0.0, weights)
        #: The penalised terms, as indices into ``terms.labels``. Group k of gamma is ``terms[k]``.
        self.terms = np.flatnonzero(weights)
        self.columns = [terms.columns[term] for term in self.terms]
        self.parents = parents[np.ix_(self.terms, self.terms)]
        #: The group of each coordinate; one last group holds all that are unpenalised.
        self.group = np.full(size, len(self.terms))
        for k, columns in enumerate(self.columns):
            self.group[columns] = k
        self._firsts = np.array([columns[0] for columns in self.columns], dtype=int)
        sizes = np.array([len(columns) for columns in self.columns])
        self.weights = np.append(weights[self.terms] * np.sqrt(sizes), 0.0)

        self.matrix = np.eye(size)
        if terms.centring is not None:
            self.matrix[: len(terms.names), : len(terms.names)] = terms.centring
        self.mixing = self.matrix.copy()
        try:
            self._orthogonalise(information, standardise)
        except np.linalg.LinAlgError:
            raise MEVSError(
                "Some term has no information of its own in the full model, so the terms cannot be put on "
                "one scale. Remove some, or fit with penalty=None."
            ) from None

    def _orthogonalise(self, information: Array, standardise: bool) -> None:
        free = self.group == len(self.terms)
        if free.any():
            base = self.matrix[:, free]
            own = base.T @ information @ base
            solver, root = inverse(own), positive_root(own)
            self.matrix -= base @ (solver @ (base.T @ information @ self.matrix))
            self.mixing -= base @ (solver.T @ (base.T @ information.T @ self.mixing))
            self.matrix[:, free], self.mixing[:, free] = base @ np.linalg.inv(root), base @ solver.T @ root.T
        if standardise:
            mixed = self.information(information)
            for columns in self.columns:
                rotation = whitener(mixed[np.ix_(columns, columns)])
                for side in (self.matrix, self.mixing):
                    side[:, columns] = side[:, columns] @ rotation

    def information(self, information: Array) -> Array:
        return self.mixing.T @ information @ self.matrix

    def norms(self, gamma: Array) -> Array:
        return np.sqrt(np.bincount(self.group, gamma * gamma, len(self.weights)))

    def sizes(self, gamma: Array) -> Array:
        """Each penalised term's norm, with its sign if it has one column."""
        signs = np.where(np.bincount(self.group)[: len(self.terms)] == 1, np.sign(gamma[self._firsts]), 1.0)
        return self.norms(gamma)[:-1] * signs

    def active(self, gamma: Array) -> Array:
        """Which coordinates are in the model."""
        kept = self.norms(gamma) > 0
        kept[-1] = True
        return kept[self.group]
