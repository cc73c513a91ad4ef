"""What the plots of one true value show."""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..labels import find_label
from ..measurement.errors import MeasurementError
from ..measurement.instrumented import InstrumentedError
from ..methods.structural import posterior_of
from .averaging import averaging_points
from .prediction import MeanFunction, critical_value, standard_errors

GRID_POINTS = 80


def find_error(data: ModelData, name: str | None, where: str) -> MeasurementError:
    labels, factors = data.declared.labels, [own.label for own in data.declared_rates]
    if factors and (not labels if name is None else find_label(name, labels + factors, where) >= len(labels)):
        raise MEVSError(
            f"{where} is for a continuous variable. For a misclassified one, see summary() or plot_coefs()."
        )
    if name is None and len(labels) != 1:
        raise MEVSError(f"Name one of {', '.join(labels)}." if labels else f"{where} needs a model with a me() term.")
    return data.declared.variables[0 if name is None else find_label(name, labels, where)]


def _mean_predictor(data: ModelData, label: str, x: float, coefs: Array, cov: Array, corrected: bool) -> Array:
    """The mean over the rows of eta, then of its gradient, with that true value at x."""
    mean_function, total = MeanFunction(data.spec, data.family), np.zeros(1 + len(coefs))
    for values, weights in averaging_points(data, corrected, {label: np.full(data.nobs, x)}, data.row_weights):
        eta, gradient = mean_function.linear(coefs, cov, values, data.nobs)
        total += np.append(weights @ (eta + data.side_offset), weights @ gradient)
    return total / data.nobs


@np.errstate(all="ignore")
def effect_curve(data: ModelData, label: str, coefs: Array, cov: Array, corrected: bool) -> pd.DataFrame:
    """The linear predictor, averaged over the rows with one true value set to each point of a grid."""
    low, high = np.quantile(data.like_true_values()[label], [0.01, 0.99])
    grid = np.linspace(low, high, GRID_POINTS)
    # Each point costs a pass over the rows, and a polynomial is known from a few.
    degree = max(data.dependence.degrees) if label in data.latent else np.inf
    nodes = np.linspace(low, high, max(int(degree), 1) + 1) if np.isfinite(degree) else grid
    means = np.array([_mean_predictor(data, label, x, coefs, cov, corrected) for x in nodes])
    if not np.isfinite(means).any(axis=0).all():
        raise MEVSError(
            f"The model is undefined at values of the other variables that their error could hide, so the effect of "
            f"{label} has no average. Plot predict() at chosen values instead."
        )
    if nodes is not grid:
        means = make_interp_spline(nodes, means, k=len(nodes) - 1)(grid)
    fit, gradient = means[:, 0], means[:, 1:]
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
