"""The criteria that choose a point of the path, and the degrees of freedom that go into them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import gammaln

from .._arrays import Array, inverse
from .homotopy import MANY

#: Each criterion's printed name, and its value from the loss, the degrees of freedom, the number of
#: rows n and the number of penalised coefficients p. The paper's BIC charges twice Schwarz's price.
CRITERIA: dict[str, tuple[str, Callable[[Array, Array, float, int], Array]]] = {
    "bic": ("BIC", lambda loss, df, n, p: loss + 2 * np.log(n) * df),
    "gcv": ("GCV", lambda loss, df, n, p: loss / (n * (1 - df / n) ** 2)),
    "schwarz": ("Schwarz", lambda loss, df, n, p: loss + np.log(n) * df),
    "aic": ("AIC", lambda loss, df, n, p: loss + 2 * df),
    "ebic": ("EBIC", lambda loss, df, n, p: loss + (np.log(n) + 2 * np.log(max(p, 1))) * df),
}


def paid_price(criterion: str, screening: dict[str, Any] | None) -> float | None:
    """What a degree of freedom still costs, for terms that met that criterion in the naive search."""
    return screening["paid"].get(criterion) if screening and "paid" in screening else None


def scores(
    path: dict[str, Array], criterion: str, nobs: float, candidates: int, screening: dict[str, Any] | None = None
) -> Array:
    """``screening`` is as in ``Record``."""
    if screening and (each := paid_price(criterion, screening)):
        return path["deviance"] + each * path["df"] + path["kept"] @ screening["surcharges"]
    values = CRITERIA[criterion][1](path["deviance"], path["df"], nobs, candidates)
    return values - rebate(criterion, np.count_nonzero(path["sizes"], axis=1)) if screening else values


def rebate(criterion: str, terms: Any) -> Any:
    """After a screen, EBIC counts the sets of k terms as p^k / k!, as Chen and Chen (2008) do, and not as p^k."""
    return 2 * gammaln(terms + 1) * (criterion == "ebic")


def price(criterion: str, nobs: float, candidates: int, screening: dict[str, Any] | None = None) -> float:
    """What a degree of freedom costs, in units of a deviance that is near n."""
    if each := paid_price(criterion, screening):
        return each
    score = CRITERIA[criterion][1]
    values = score(nobs + np.array([0.0, 0.0, 1.0]), np.array([0.0, 1.0, 0.0]), nobs, candidates)
    return float((values[1] - values[0]) / (values[2] - values[0]))


class Freedom:
    """The degrees of freedom along a path: trace(I (I + ridge)^-1), for information I summed over rows."""

    def __init__(self, information: Array) -> None:
        self.information = information
        self._kept, self._inverse = np.zeros(len(information), dtype=bool), np.zeros(information.shape, order="F")

    def of(self, kept: Array, ridge: Array) -> float:
        ridge, count = ridge[kept], int(kept.sum())
        if not ridge.any():
            return float(count)
        if count <= MANY:
            return count - float(np.diag(inverse(self.information[np.ix_(kept, kept)] + np.diag(ridge))) @ ridge)
        # The ridge is small beside I for all but a vanishing term, so each is taken as if it were the only one.
        variances = self._variances(kept)
        return count - float(np.sum(ridge * variances / (1 + ridge * variances)))

    def _variances(self, kept: Array) -> Array:
        """The diagonal of the kept block's inverse, which is downdated as terms go."""
        gone = np.flatnonzero(self._kept & ~kept)
        if (kept & ~self._kept).any() or len(gone) > MANY:
            self._inverse[:] = 0.0
            self._inverse[np.ix_(kept, kept)] = inverse(self.information[np.ix_(kept, kept)])
            gone = gone[:0]
        for j in gone:
            column = self._inverse[:, j].copy()
            self._inverse = dger(-1 / column[j], column, column, a=self._inverse, overwrite_a=True)
        self._kept = kept
        return np.diag(self._inverse)[kept]
