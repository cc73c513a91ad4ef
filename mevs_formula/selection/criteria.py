"""GCV and BIC, and the degrees of freedom and loss that go into them."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, inverse, symmetric, whitener


def gcv(loss: Array, df: Array, nobs: int) -> Array:
    return loss / (nobs * (1 - df / nobs) ** 2)


def bic(loss: Array, df: Array, nobs: int) -> Array:
    """The paper's, which charges twice Schwarz's price for a degree of freedom."""
    return loss + 2 * np.log(nobs) * df


def schwarz(loss: Array, df: Array, nobs: int) -> Array:
    return loss + np.log(nobs) * df


CRITERIA: dict[str, Callable[[Array, Array, int], Array]] = {"bic": bic, "gcv": gcv, "schwarz": schwarz}


def degrees_of_freedom(information: Array, ridge: Array) -> float:
    """trace(I (I + ridge)^-1), for information summed over rows."""
    if not ridge.any():
        return float(len(ridge))
    return len(ridge) - float(np.diag(inverse(information + np.diag(ridge))) @ ridge)


class WaldDistance:
    """(b - full)' inv(cov) (b - full) over the leading parameters.

    The sandwich is singular in a direction that one row fits exactly, such as a factor level seen
    once, and any shrinkage there would count as infinitely bad. Such directions take their
    variance from ``model_cov``; ``patched`` says whether there were any.
    """

    def __init__(self, full: Array, cov: Array, model_cov: Array) -> None:
        self.full = full
        rotation = whitener(model_cov)
        ratios, vectors = np.linalg.eigh(symmetric(rotation.T @ cov @ rotation))
        typical = np.median(ratios)
        if typical <= 0:
            raise np.linalg.LinAlgError("the sandwich is singular")
        degenerate = ratios < 1e-5 * typical
        self.patched = bool(degenerate.any())
        self.root = rotation @ vectors / np.sqrt(np.where(degenerate, typical, ratios))

    def __call__(self, params: Array) -> float:
        scaled = (params[: len(self.full)] - self.full) @ self.root
        return float(scaled @ scaled)
