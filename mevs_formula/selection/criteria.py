"""The criteria that choose a point of the path, and the degrees of freedom that go into them."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, inverse

#: Each criterion's printed name, and its value from the loss, the degrees of freedom, the number of
#: rows n and the number of penalised coefficients p. The paper's BIC charges twice Schwarz's price.
CRITERIA: dict[str, tuple[str, Callable[[Array, Array, int, int], Array]]] = {
    "bic": ("BIC", lambda loss, df, n, p: loss + 2 * np.log(n) * df),
    "gcv": ("GCV", lambda loss, df, n, p: loss / (n * (1 - df / n) ** 2)),
    "schwarz": ("Schwarz", lambda loss, df, n, p: loss + np.log(n) * df),
    "aic": ("AIC", lambda loss, df, n, p: loss + 2 * df),
    "ebic": ("EBIC", lambda loss, df, n, p: loss + (np.log(n) + 2 * np.log(max(p, 1))) * df),
}


def scores(path: dict[str, Array], criterion: str, nobs: int, candidates: int) -> Array:
    return CRITERIA[criterion][1](path["deviance"], path["df"], nobs, candidates)


def degrees_of_freedom(information: Array, ridge: Array) -> float:
    """trace(I (I + ridge)^-1), for information summed over rows."""
    if not ridge.any():
        return float(len(ridge))
    return len(ridge) - float(np.diag(inverse(information + np.diag(ridge))) @ ridge)
