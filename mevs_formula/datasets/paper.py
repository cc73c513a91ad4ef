"""The two simulated examples of Ma and Li (2010), and the approximate model error of their section 4.2."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from .._arrays import Array
from ..exceptions import MEVSError, shown

ERROR_SD = 0.1
MONTE_CARLO_ROWS = 1_000_000
_Z, _S = [f"z{j}" for j in range(1, 8)], [f"s{j}" for j in range(1, 10)]
TRUTH = {
    1: dict(zip(["Intercept", "me(w)", "I(me(w) ** 2)", *_Z], [0.0, 1.5, 2, 0, 3, 0, 1.5, 0, 0, 0])),
    2: dict(zip(["me(w)", *_S], [1.5, 2, 0, 0, 3, 0, 1.5, 0, 0, 0])),
}
FORMULAS = {
    1: f"y ~ me(w, sd={ERROR_SD}) + I(me(w)**2) + {' + '.join(_Z)}",
    2: f"y ~ me(w, sd={ERROR_SD}) + {' + '.join(_S)} + s(z)",
}


def _regressors(example: int, frame: pd.DataFrame, column: str) -> tuple[Array, Array]:
    """The design and the linear predictor, with ``column`` as the error-prone covariate."""
    x = frame[column].to_numpy()
    design = np.column_stack([np.ones(len(x)), x, x**2, frame[_Z]] if example == 1 else [x, frame[_S]])
    curve = 0.0 if example == 1 else 0.5 * np.cos(frame["z"].to_numpy())
    return design, design @ list(TRUTH[example].values()) + curve


def _simulate(example: int, n: int, seed: Any) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    *normal, binary = _Z if example == 1 else _S
    lags = np.abs(np.subtract.outer(range(len(normal)), range(len(normal))))
    frame = pd.DataFrame(random.standard_normal((n, len(normal))) @ np.linalg.cholesky(0.5**lags).T, columns=normal)
    frame[binary] = random.binomial(1, 0.5, n)
    if example == 2:
        frame["z"] = random.uniform(-np.pi / 2, np.pi / 2, n)
    frame["x"] = random.standard_normal(n)
    frame.insert(0, "w", frame["x"] + random.normal(0, ERROR_SD, n))
    frame.insert(0, "y", random.binomial(1, expit(_regressors(example, frame, "x")[1])))
    frame.attrs = {"formula": FORMULAS[example], "params": dict(TRUTH[example])}
    return frame


def example1(n: int = 1000, seed: Any = 0) -> pd.DataFrame:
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


def example2(n: int = 1000, seed: Any = 0) -> pd.DataFrame:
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
    design, eta = _regressors(example, _simulate(example, MONTE_CARLO_ROWS, 2010), "w" if observed else "x")
    design *= (expit(eta) * expit(-eta))[:, None]
    return design.T @ design / len(design)


def ame(params: Any, example: int, observed: bool = False) -> float:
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
    values = np.asarray(params.reindex(truth.index) if isinstance(params, pd.Series) else params, dtype=float)
    if values.shape != truth.shape or np.isnan(values).any():
        raise MEVSError(f"params must give each of {', '.join(truth.index)}.")
    gap = values - truth.to_numpy()
    return float(gap @ _weight_matrix(example, bool(observed)) @ gap)


def rame(params: Any, full_params: Any, example: int, observed: bool = False) -> float:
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
