"""The coordinates in which the penalty is applied."""

import numpy as np
from scipy import sparse

from .._arrays import Array, inverse, positive_root, whitener
from ..exceptions import MEVSError
from .terms import Terms

#: A large matrix with under this share of its entries filled is quicker to multiply as a sparse one.
SPARSE_SHARE = 0.02


def _times(left: Array, right: Array) -> Array:
    """The product. With hundreds of terms, ``right`` is a diagonal and a few rows."""
    if np.count_nonzero(right) < SPARSE_SHARE * right.size:
        return left @ sparse.csc_array(right)
    return left @ right


class Coordinates:
    """The coordinates gamma in which the penalty acts on each term's norm.

    ``params = matrix @ gamma``, with equations ``psi @ mixing``. Unpenalised parameters are projected out of the
    others and whitened. That changes no solution, and makes the arithmetic the same whatever the origins and units.
    """

    def __init__(self, information: Array, terms: Terms, weights: Array, standardise: bool) -> None:
        size = len(information)
        parents = terms.parents
        if parents is None:
            parents = np.zeros((len(weights), len(weights)), dtype=bool)
        # A term that always stays needs its parents to stay.
        has_unpenalised_child = parents[weights == 0].any(axis=0)
        weights = np.where(has_unpenalised_child, 0.0, weights)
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
        #: The groups of several columns.
        self.wide = np.flatnonzero(sizes > 1).tolist()
        #: Each group's multiplier of lambda.
        self.weights = np.append(weights[self.terms] * np.sqrt(sizes), 0.0)

        self.matrix = np.eye(size)
        if terms.centring is not None:
            named = len(terms.names)
            self.matrix[:named, :named] = terms.centring
        self.mixing = self.matrix.copy()
        try:
            self._project_out_unpenalised(information)
            if standardise:
                self._standardise(information)
        except np.linalg.LinAlgError:
            raise MEVSError(
                "Some term has no information of its own in the full model, so the terms cannot be put on "
                "one scale. Remove some, or fit with penalty=None."
            ) from None

    def _project_out_unpenalised(self, information: Array) -> None:
        free = self.group == len(self.terms)
        if not free.any():
            return
        base = self.matrix[:, free]
        free_information = base.T @ information @ base
        solver = inverse(free_information)
        root = positive_root(free_information)
        self.matrix -= base @ (solver @ (base.T @ information @ self.matrix))
        self.mixing -= base @ (solver.T @ (base.T @ information.T @ self.mixing))
        self.matrix[:, free] = base @ np.linalg.inv(root)
        self.mixing[:, free] = base @ solver.T @ root.T

    def _standardise(self, information: Array) -> None:
        """Make each penalised term's information the identity."""
        mixed = self.information(information)
        for columns in self.columns:
            rotation = whitener(mixed[np.ix_(columns, columns)])
            self.matrix[:, columns] = self.matrix[:, columns] @ rotation
            self.mixing[:, columns] = self.mixing[:, columns] @ rotation

    def information(self, information: Array) -> Array:
        """The parameters' information (d, d), in these coordinates."""
        return _times(self.mixed(information.T).T, self.matrix)

    def mixed(self, rows: Array) -> Array:
        """Values of the equations (k, d), in these coordinates."""
        return _times(rows, self.mixing)

    def norms(self, gamma: Array) -> Array:
        """The norm of each group of ``gamma`` (d,), with the unpenalised group last."""
        return np.sqrt(np.bincount(self.group, gamma * gamma, len(self.weights)))

    def penalised_norms(self, gamma: Array) -> Array:
        """The norm of each penalised term."""
        return self.norms(gamma)[:-1]

    def sizes(self, gamma: Array) -> Array:
        """Each penalised term's norm, with its sign if it has one column."""
        widths = np.bincount(self.group)[: len(self.terms)]
        signs = np.where(widths == 1, np.sign(gamma[self._firsts]), 1.0)
        return self.penalised_norms(gamma) * signs

    def active(self, gamma: Array) -> Array:
        """A mask (d,) of the coordinates that are in the model."""
        kept = self.norms(gamma) > 0
        kept[-1] = True
        return kept[self.group]
