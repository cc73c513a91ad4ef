"""The criteria that choose a point of the path, and the degrees of freedom that go into them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from .._arrays import Array, inverse
from .homotopy import MANY


class Criterion(NamedTuple):
    """A rule for choosing a point of the path."""

    title: str
    #: From the loss, the degrees of freedom, the sample size n and the number of penalised coefficients p.
    score: Callable[[Array, Array, float, int], Array]


#: The paper's BIC charges twice Schwarz's price.
CRITERIA = {
    "bic": Criterion("BIC", lambda loss, df, n, p: loss + 2 * np.log(n) * df),
    "gcv": Criterion("GCV", lambda loss, df, n, p: loss / (n * (1 - df / n) ** 2)),
    "schwarz": Criterion("Schwarz", lambda loss, df, n, p: loss + np.log(n) * df),
    "aic": Criterion("AIC", lambda loss, df, n, p: loss + 2 * df),
    "ebic": Criterion("EBIC", lambda loss, df, n, p: loss + (np.log(n) + 2 * np.log(max(p, 1))) * df),
}


def price(criterion: str, sample_size: float, candidates: int) -> float:
    """What a degree of freedom costs, in units of a deviance that is near n."""
    losses = sample_size + np.array([0.0, 0.0, 1.0])
    df = np.array([0.0, 1.0, 0.0])
    base, with_one_df, with_one_loss = CRITERIA[criterion].score(losses, df, sample_size, candidates)
    return float((with_one_df - base) / (with_one_loss - base))


class Freedom:
    """The degrees of freedom along a path: trace(I (I + ridge)^-1), for information I summed over rows."""

    def __init__(self, information: Array) -> None:
        self.information = information
        self._kept = np.zeros(len(information), dtype=bool)
        # BLAS updates a matrix in place only if it is in Fortran's order.
        self._inverse = np.zeros(information.shape, order="F")

    def of(self, kept: Array, ridge: Array) -> float:
        """The degrees of freedom of the ``kept`` coordinates, under that ridge. Both are (d,)."""
        ridge = ridge[kept]
        count = int(kept.sum())
        if not ridge.any():
            return float(count)
        if count <= MANY:
            penalised = self.information[np.ix_(kept, kept)] + np.diag(ridge)
            return count - float(np.diag(inverse(penalised)) @ ridge)
        # The ridge is small beside I for all but a vanishing term, so each is taken as if it were the only one.
        ratios = ridge * self._variances(kept)
        return count - float(np.sum(ratios / (1 + ratios)))

    def _variances(self, kept: Array) -> Array:
        """The diagonal of the kept block's inverse, which is downdated as terms go."""
        gone = np.flatnonzero(self._kept & ~kept)
        has_new = (kept & ~self._kept).any()
        if has_new or len(gone) > MANY:
            block = np.ix_(kept, kept)
            self._inverse[:] = 0.0
            self._inverse[block] = inverse(self.information[block])
        else:
            for j in gone:
                column = self._inverse[:, j].copy()
                self._inverse = dger(-1 / column[j], column, column, a=self._inverse, overwrite_a=True)
        self._kept = kept
        return np.diag(self._inverse)[kept]
