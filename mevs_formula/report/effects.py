"""What the plots of one true value show."""

import numpy as np
import pandas as pd

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..formula.frames import take
from ..labels import find_label
from ..measurement.errors import MeasurementError
from ..measurement.instrumented import InstrumentedError
from ..methods.structural import posterior_of
from .prediction import MeanFunction, critical_value, standard_errors

GRID_POINTS, AVERAGED_ROWS = 80, 200


def find_error(data: ModelData, name: str | None, where: str) -> MeasurementError:
    labels, factors = data.declared.labels, [own.label for own in data.declared_rates]
    if factors and (not labels if name is None else find_label(name, labels + factors, where) >= len(labels)):
        raise MEVSError(
            f"{where} is for a continuous variable. For a misclassified one, see summary() or plot_coefs()."
        )
    if name is None and len(labels) != 1:
        raise MEVSError(f"Name one of {', '.join(labels)}." if labels else f"{where} needs a model with a me() term.")
    return data.declared.variables[0 if name is None else find_label(name, labels, where)]


@np.errstate(all="ignore")
def effect_curve(data: ModelData, label: str, coefs: Array, cov: Array) -> pd.DataFrame:
    """The linear predictor, averaged over the rows with one true value set to each point of a grid."""
    low, high = np.quantile(data.like_true_values()[label], [0.01, 0.99])
    grid = np.linspace(low, high, GRID_POINTS)
    rows = np.argsort(data.values[label], kind="stable")[
        np.linspace(0, data.nobs - 1, min(data.nobs, AVERAGED_ROWS)).astype(int)
    ]
    values = take(data.values, np.tile(rows, len(grid))) | {label: grid.repeat(len(rows))}
    eta, gradient = MeanFunction(data.spec, data.family).linear(coefs, cov, values, len(grid) * len(rows))
    shares = data.row_weights[rows] / data.row_weights[rows].sum()
    fit = (eta.reshape(len(grid), -1) + np.broadcast_to(data.side_offset, data.nobs)[rows]) @ shares
    gradient = shares @ gradient.reshape(len(grid), len(rows), -1)
    if data.family.is_cox:
        # Only differences mean anything, so the curve is taken from its middle.
        fit, gradient = fit - fit[len(grid) // 2], gradient - gradient[len(grid) // 2]
    margin = critical_value(0.05) * standard_errors(gradient, cov)
    return pd.DataFrame({"x": grid, "fit": fit, "lower": fit - margin, "upper": fit + margin})


@np.errstate(all="ignore")
def true_density(data: ModelData, error: MeasurementError) -> tuple[Array, Array]:
    """A grid, and on it the density that the structural score fits for the true value."""
    if error.is_zero or isinstance(error, InstrumentedError):
        raise MEVSError(f"plot_error() needs the size of the error in {error.label}, above 0. Give var= or replicates.")
    reach = 3 * np.sqrt(error.variance) * (not error.widens_readings)
    grid = np.linspace(error.observed.min() - reach, error.observed.max() + reach, 300)
    return grid, posterior_of(data).density(data.latent.index(error.label), grid)
