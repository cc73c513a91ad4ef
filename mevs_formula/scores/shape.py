"""How the design depends on the true values, judged from its numbers and not from the formula's text."""

import numpy as np

from .._arrays import Array, chunks
from ..exceptions import MEVSError
from .predictor import EVERY_ROW, LinearPredictor, Predictor

#: A function of higher degree is not treated as a polynomial.
MAX_DEGREE = 6
#: A polynomial coefficient is rounding error below these shares of the largest one and of the function's size.
NEGLIGIBLE_COEFFICIENT = 1e-9
NEGLIGIBLE_VALUE = 1e-13
#: Where all rows have the same functions, about this many are enough to judge them. Otherwise, the rows in a batch.
SAMPLED_ROWS = 200
BATCH_ROWS = 20_000
#: A jump is a rise that stays above this share of the total variation while its cell is magnified JUMP_ZOOMS times.
#: A continuous function's rise shrinks with the cell.
JUMP_SHARE = 1e-3
JUMP_ZOOMS = 5
_ALONG = np.cos(np.linspace(0, np.pi, 12))
#: Coefficients in orthogonal polynomials of rising degree, from values at _ALONG.
_SPECTRUM = np.linalg.qr(np.polynomial.chebyshev.chebvander(_ALONG, len(_ALONG) - 1))[0]


def degrees(predictor: LinearPredictor, observed: Array, sd: Array, shared: bool) -> list[float]:
    """Each function's total degree as a polynomial in x; infinite if it is not one.

    Judged on a line from each observed point to a random point anywhere in reach of the data.
    """
    reach = 3 * sd.max(axis=1) + 1e-3 * np.ptp(observed, axis=1)
    low = observed.min(axis=1) - reach
    high = observed.max(axis=1) + reach
    random = np.random.default_rng(0)
    coefficients = np.zeros((predictor.size, len(_ALONG)))
    size = np.zeros(predictor.size)
    for rows in _rows_to_judge(observed.shape[1], shared):
        start = observed[:, rows, None].copy()
        variables, count, _ = start.shape
        end = random.uniform(low, high, (count, variables)).T[:, :, None]
        # One line crosses the whole range.
        start[:, 0, 0] = low
        end[:, 0, 0] = high
        line = (start + end) / 2 + (end - start) / 2 * _ALONG
        values = predictor.functions(line, rows, None)
        with np.errstate(all="ignore"):
            coefficients = np.maximum(coefficients, np.abs(values @ _SPECTRUM).max(axis=1))
            size = np.maximum(size, np.abs(values).max(axis=(1, 2)))
    floors = NEGLIGIBLE_COEFFICIENT * coefficients[:, 1:].max(axis=1) + NEGLIGIBLE_VALUE * size
    return [_degree(row, floor) for row, floor in zip(coefficients, floors)]


def _rows_to_judge(nobs: int, shared: bool) -> list[slice]:
    if shared:
        return [slice(0, nobs, nobs // SAMPLED_ROWS + 1)]
    return list(chunks(nobs, BATCH_ROWS))


def _degree(coefficients: Array, floor: float) -> float:
    """The position of the last coefficient above the floor; infinite if that is no polynomial's."""
    degree = np.flatnonzero(coefficients > floor).max(initial=0)
    if degree <= MAX_DEGREE and np.isfinite(floor):
        return degree
    return np.inf


def affine_parts(predictor: LinearPredictor, observed: Array, shared: bool) -> tuple[Array, Array]:
    """h at the observed values, (K, n), and its derivative in each variable, (K, variables, n or 1)."""
    h = predictor.functions(observed[:, :, None], EVERY_ROW, None)[:, :, 0]
    steps = np.ptp(observed, axis=1)
    offsets = np.column_stack([np.zeros(len(steps)), np.diag(steps)])
    points = observed.mean(axis=1)[:, None] + offsets
    rows = slice(1) if shared else EVERY_ROW
    values = predictor.functions(points[:, None, :], rows, None)
    at_mean = values[:, :, :1]
    slopes = (values[:, :, 1:] - at_mean) / steps
    return h, slopes.transpose(0, 2, 1)


def refuse_jump(predictor: Predictor, c: Array, observed: Array, labels: list[str]) -> None:
    """Raise if the predictor is discontinuous in a variable, well inside ``observed`` (variables, n)."""
    for variable in range(len(observed)):
        jump = _find_jump(predictor, c, observed, variable)
        if jump is not None:
            label = labels[variable]
            raise MEVSError(
                f"The model jumps where {label} is {jump:.4g}, and a jump in the true value cannot be "
                f"corrected. Use a continuous function, such as s({label}) or pmax({label} - c, 0)."
            )


def _find_jump(predictor: Predictor, c: Array, observed: Array, variable: int) -> float | None:
    """The value at which the predictor jumps, if any, by magnifying the steepest cell of a grid."""
    last_row = observed.shape[1] - 1
    rows = np.unique(np.linspace(0, last_row, 8).astype(int))
    low, high = np.quantile(observed[variable], [0.01, 0.99])
    total_variation = None
    for _ in range(JUMP_ZOOMS):
        grid = np.linspace(low, high, 101)
        x = np.repeat(observed[:, rows, None], len(grid), axis=2)
        x[variable] = grid
        with np.errstate(all="ignore"):
            eta, _ = predictor.at(x, rows).evaluate(c[:, rows])
            changes = np.abs(np.diff(eta, axis=1))
            rises = np.nan_to_num(changes, posinf=0.0).max(axis=0)
        if total_variation is None:
            total_variation = rises.sum()
        cell = rises.argmax()
        if rises[cell] <= JUMP_SHARE * total_variation:
            return None
        low, high = grid[cell : cell + 2]
    return low
