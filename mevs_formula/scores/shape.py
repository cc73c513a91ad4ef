"""How the design depends on the true values, judged from its numbers and not from the formula's text."""

import numpy as np

from .._arrays import Array, chunks
from ..exceptions import MEVSError
from .predictor import EVERY_ROW, LinearPredictor, Predictor

MAX_DEGREE = 6
_ALONG = np.cos(np.linspace(0, np.pi, 12))
#: Coefficients in orthogonal polynomials of rising degree, from values at _ALONG.
_SPECTRUM = np.linalg.qr(np.polynomial.chebyshev.chebvander(_ALONG, len(_ALONG) - 1))[0]


def degrees(predictor: LinearPredictor, observed: Array, sd: Array, shared: bool) -> list[float]:
    """Each function's total degree as a polynomial in x; infinite if it is not one.

    Judged on a line from each observed point to a random point anywhere in reach of the data.
    """
    reach = 3 * sd.max(axis=1) + 1e-3 * np.ptp(observed, axis=1)
    low, high = observed.min(axis=1) - reach, observed.max(axis=1) + reach
    nobs = observed.shape[1]
    random = np.random.default_rng(0)
    energy, size = np.zeros((predictor.size, len(_ALONG))), np.zeros(predictor.size)
    for rows in [slice(0, nobs, nobs // 200 + 1)] if shared else chunks(nobs, 20_000):
        start = observed[:, rows, None].copy()
        end = random.uniform(low, high, start.shape[1::-1]).T[:, :, None]
        start[:, 0, 0], end[:, 0, 0] = low, high
        values = predictor.functions((start + end) / 2 + (end - start) / 2 * _ALONG, rows, None)
        with np.errstate(all="ignore"):
            energy = np.maximum(energy, np.abs(values @ _SPECTRUM).max(axis=1))
            size = np.maximum(size, np.abs(values).max(axis=(1, 2)))
    floor = 1e-9 * energy[:, 1:].max(axis=1) + 1e-13 * size
    found = [np.flatnonzero(row > cut).max(initial=0) for row, cut in zip(energy, floor)]
    return [d if d <= MAX_DEGREE and np.isfinite(cut) else np.inf for d, cut in zip(found, floor)]


def affine_parts(predictor: LinearPredictor, observed: Array, shared: bool) -> tuple[Array, Array]:
    """h at the observed values, (K, n), and its derivative in each variable, (K, variables, n or 1)."""
    h = predictor.functions(observed[:, :, None], EVERY_ROW, None)[:, :, 0]
    steps = np.ptp(observed, axis=1)
    points = observed.mean(axis=1)[:, None] + np.column_stack([np.zeros(len(steps)), np.diag(steps)])
    values = predictor.functions(points[:, None, :], slice(1) if shared else EVERY_ROW, None)
    return h, ((values[:, :, 1:] - values[:, :, :1]) / steps).transpose(0, 2, 1)


def refuse_jump(predictor: Predictor, c: Array, observed: Array, labels: list[str]) -> None:
    """Looks for a value of a variable, well inside the data, at which the predictor is discontinuous."""
    rows = np.unique(np.linspace(0, observed.shape[1] - 1, 8).astype(int))
    for variable, column in enumerate(observed):
        low, high = np.quantile(column, [0.01, 0.99])
        span = None
        for _ in range(5):
            grid = np.linspace(low, high, 101)
            x = np.repeat(observed[:, rows, None], len(grid), axis=2)
            x[variable] = grid
            with np.errstate(all="ignore"):
                eta = predictor.at(x, rows).evaluate(c[:, rows])[0]
                rises = np.nan_to_num(np.abs(np.diff(eta, axis=1)), posinf=0.0).max(axis=0)
            span = rises.sum() if span is None else span
            cell = rises.argmax()
            if rises[cell] <= 1e-3 * span:
                break
            low, high = grid[cell : cell + 2]
        else:
            label = labels[variable]
            raise MEVSError(
                f"The model jumps where {label} is {low:.4g}, and a jump in the true value cannot be "
                f"corrected. Use a continuous function, such as s({label}) or pmax({label} - c, 0)."
            )
