"""What the plots of one true value show."""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError, warn_of
from ..formula.frames import Values
from ..formula.syntax import names_in
from ..labels import find_label
from ..measurement.continuous import ContinuousError
from ..methods.structural import posterior_of
from ..offers import Offer
from .averaging import edge_cautions, true_mean
from .prediction import MeanFunction, critical_value, standard_errors

GRID_POINTS = 80


def find_error(data: ModelData, name: str | None, where: str) -> ContinuousError:
    labels, factors = data.declared.continuous.labels, [own.label for own in data.declared.misclassifications]
    if factors and (not labels if name is None else find_label(name, labels + factors, where) >= len(labels)):
        raise MEVSError(
            f"{where} is for a continuous variable. For a misclassified one, see summary() or plot_coefs()."
        )
    if name is None and len(labels) != 1:
        raise MEVSError(f"Name one of {', '.join(labels)}." if labels else f"{where} needs a model with a me() term.")
    return data.declared.continuous.variables[0 if name is None else find_label(name, labels, where)]


def _stands_alone(data: ModelData, label: str) -> bool:
    """Whether no term joins that variable to another, so that its curve has one shape in every row."""
    formula = data.spec.formula
    if formula.nonlinear or data.spec.learnt.across_rows:
        return False
    parts = [[formula.factors[name] for name in term] for term in formula.terms]
    parts += [[own.variable, own.by] if own.by else [own.variable] for own in formula.smooths]
    parts += [[node] for node in formula.offsets]
    inputs = [data.values.keys() & names_in(*nodes) for nodes in parts]
    return all(names == {label} for names in inputs if label in names)


def _mean_predictors(data: ModelData, label: str, grid: Array, coefs: Array, cov: Array, corrected: bool) -> Array:
    """For that true value at each point of the grid: the mean over the rows of eta, then of its gradient."""
    mean_function = MeanFunction(data.spec, data.family)

    def measure(values: Values) -> Array:
        return np.column_stack(mean_function.linear(coefs, cov, values, len(values[label])))

    def averaged(nodes: Array) -> Array:
        fixed = ({label: np.full(data.nobs, x)} for x in nodes)
        means, at_edge = zip(*(true_mean(data, corrected, own, data.row_weights, measure) for own in fixed))
        warn_of(edge_cautions(max(at_edge)))
        return np.array(means)

    # Each point costs passes over the rows, so as few are averaged as will give the whole curve.
    if _stands_alone(data, label):
        first_row = {name: own[np.zeros(len(grid), dtype=int)] for name, own in data.values.items()}
        shape, middle = measure(first_row | {label: grid}), len(grid) // 2
        return shape - shape[middle] + averaged(grid[[middle]])
    degree = max(data.dependence.degrees) if label in data.latent else np.inf
    if not np.isfinite(degree):
        return averaged(grid)
    nodes = np.linspace(grid[0], grid[-1], max(int(degree), 1) + 1)
    return make_interp_spline(nodes, averaged(nodes), k=len(nodes) - 1)(grid)


@np.errstate(all="ignore")
def effect_curve(data: ModelData, label: str, coefs: Array, cov: Array, corrected: bool) -> pd.DataFrame:
    """The linear predictor, averaged over the rows with one true value set to each point of a grid."""
    low, high = np.quantile(data.like_true_values()[label], [0.01, 0.99])
    grid = np.linspace(low, high, GRID_POINTS)
    means = _mean_predictors(data, label, grid, coefs, cov, corrected)
    fit, gradient = means[:, 0] + np.mean(data.row_weights * data.argument_offset), means[:, 1:]
    if data.spec.formula.left.absorbs_constant:
        # Only differences mean anything, so the curve is taken from its middle.
        fit, gradient = fit - fit[len(grid) // 2], gradient - gradient[len(grid) // 2]
    margin = critical_value(0.05) * standard_errors(gradient, cov)
    return pd.DataFrame({"x": grid, "fit": fit, "lower": fit - margin, "upper": fit + margin})


@np.errstate(all="ignore")
def true_density(data: ModelData, error: ContinuousError) -> tuple[Array, Array]:
    """A grid, and on it the density that the structural score fits for the true value."""
    if error.is_zero or Offer.POSTERIOR not in error.offers:
        raise MEVSError(f"plot_error() needs the size of the error in {error.label}, above 0. Give var= or replicates.")
    reach = 3 * np.sqrt(error.variance) * (not error.widens_readings)
    grid = np.linspace(error.observed.min() - reach, error.observed.max() + reach, 300)
    return grid, posterior_of(data).density(data.latent.index(error.label), grid)
