"""The two simulated examples of Ma and Li (2010), and the approximate model error of their section 4.2."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from .._arrays import Array
from ..exceptions import MEVSError, shown

#: The SD of the measurement error, in both examples.
ERROR_SD = 0.1
#: The size and seed of the sample from which the model error's weight matrix is computed.
MONTE_CARLO_ROWS = 1_000_000
_MONTE_CARLO_SEED = 2010
#: The exact covariates of each example. The last is binary, and the others are correlated normals.
_COVARIATES = {
    1: [f"z{j}" for j in range(1, 8)],
    2: [f"s{j}" for j in range(1, 10)],
}
#: The true coefficients of each example.
TRUTH = {
    1: dict(zip(["Intercept", "me(w)", "I(me(w) ** 2)", *_COVARIATES[1]], [0.0, 1.5, 2, 0, 3, 0, 1.5, 0, 0, 0])),
    2: dict(zip(["me(w)", *_COVARIATES[2]], [1.5, 2, 0, 0, 3, 0, 1.5, 0, 0, 0])),
}
FORMULAS = {
    1: f"y ~ me(w, sd={ERROR_SD}) + I(me(w)**2) + {' + '.join(_COVARIATES[1])}",
    2: f"y ~ me(w, sd={ERROR_SD}) + {' + '.join(_COVARIATES[2])} + s(z)",
}


def _regressors(example: int, frame: pd.DataFrame, column: str) -> tuple[Array, Array]:
    """The design (n, p) and the linear predictor (n,), with ``column`` as the error-prone covariate."""
    x = frame[column].to_numpy()
    exact = frame[_COVARIATES[example]]
    if example == 1:
        design = np.column_stack([np.ones(len(x)), x, x**2, exact])
        curve = 0.0
    else:
        design = np.column_stack([x, exact])
        curve = 0.5 * np.cos(frame["z"].to_numpy())
    coefficients = list(TRUTH[example].values())
    return design, design @ coefficients + curve


def _correlated_normals(random: np.random.Generator, n: int, count: int) -> Array:
    """Standard normal columns (n, count), of which the ith and jth have correlation 0.5^|i - j|."""
    lags = np.abs(np.subtract.outer(range(count), range(count)))
    root = np.linalg.cholesky(0.5**lags)
    return random.standard_normal((n, count)) @ root.T


def _simulate(example: int, n: int, seed: int | np.random.Generator) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    *normal, binary = _COVARIATES[example]
    frame = pd.DataFrame(_correlated_normals(random, n, len(normal)), columns=normal)
    frame[binary] = random.binomial(1, 0.5, n)
    if example == 2:
        frame["z"] = random.uniform(-np.pi / 2, np.pi / 2, n)
    frame["x"] = random.standard_normal(n)
    frame.insert(0, "w", frame["x"] + random.normal(0, ERROR_SD, n))
    _, eta = _regressors(example, frame, "x")
    frame.insert(0, "y", random.binomial(1, expit(eta)))
    frame.attrs = {"formula": FORMULAS[example], "params": dict(TRUTH[example])}
    return frame


def example1(n: int = 1000, seed: int | np.random.Generator = 0) -> pd.DataFrame:
    """The paper's first simulation: logit P(y = 1) = 1.5 x + 2 x^2 + 3 z2 + 1.5 z4, with w = x + error of SD 0.1.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    seed : int or Generator, default 0
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        With the true ``x``. Its ``attrs`` hold the ``formula`` to fit and the true ``params``.
    """
    return _simulate(1, n, seed)


def example2(n: int = 1000, seed: int | np.random.Generator = 0) -> pd.DataFrame:
    """The paper's second simulation: logit P(y = 1) = 1.5 x + 2 s1 + 3 s4 + 1.5 s6 + cos(z) / 2, with the same error.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    seed : int or Generator, default 0
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        With the true ``x``. Its ``attrs`` hold the ``formula`` to fit and the true ``params``.
    """
    return _simulate(2, n, seed)


@cache
def _weight_matrix(example: int, observed: bool) -> Array:
    """The mean (p, p) of g g', where g is the gradient of a row's probability in the coefficients."""
    frame = _simulate(example, MONTE_CARLO_ROWS, _MONTE_CARLO_SEED)
    column = "w" if observed else "x"
    gradient, eta = _regressors(example, frame, column)
    gradient *= (expit(eta) * expit(-eta))[:, None]
    return gradient.T @ gradient / len(gradient)


def ame(params: pd.Series | ArrayLike, example: int, observed: bool = False) -> float:
    """The approximate model error of estimates, Ma and Li's (4.1).

    Parameters
    ----------
    params : Series or array
        Estimates, such as ``results.params``; an array is in the order of the true ``params``.
    example : {1, 2}
        Which of the paper's examples.
    observed : bool, default False
        Weight by the observed covariate, as in (4.2).

    Returns
    -------
    float
        Roughly the mean squared error of the fitted probabilities.
    """
    if example not in TRUTH:
        raise MEVSError(f"example={shown(example)} must be 1 or 2.")
    truth = pd.Series(TRUTH[example])
    if isinstance(params, pd.Series):
        params = params.reindex(truth.index)
    values = np.asarray(params, dtype=float)
    if values.shape != truth.shape or np.isnan(values).any():
        raise MEVSError(f"params must give each of {', '.join(truth.index)}.")
    gap = values - truth.to_numpy()
    return float(gap @ _weight_matrix(example, bool(observed)) @ gap)


def rame(
    params: pd.Series | ArrayLike, full_params: pd.Series | ArrayLike, example: int, observed: bool = False
) -> float:
    """The relative approximate model error: a selected model's ``ame`` over the full model's.

    Parameters
    ----------
    params : Series or array
        Estimates, such as ``results.params``; an array is in the order of the true ``params``.
    full_params : Series or array
        The unpenalised estimates.
    example : {1, 2}
        Which of the paper's examples.
    observed : bool, default False
        Weight by the observed covariate, as in (4.2).

    Returns
    -------
    float
        Below 1 if the selection helped.
    """
    return ame(params, example, observed) / ame(full_params, example, observed)
