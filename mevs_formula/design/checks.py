"""Statistical dead ends, each with its own message."""

import numpy as np
import pandas as pd
from scipy import linalg

from .._arrays import Array, chunks, least_squares, whitener
from ..exceptions import MEVSError
from ..formula.syntax import names_in, text_of
from ..measurement.continuous import ContinuousError
from ..sampling.design import SamplingDesign
from ..smoothing.spline import DEFAULT_SIZE, Spline, learn_spline
from ..solving.sandwich import NOTABLE_SHARE, lone_caution
from .curves import CUBIC, Curve
from .matrices import Design
from .spec import ModelSpec
from .strata import Strata

#: A column with less than this share of its sum of squares left, given the earlier ones, is collinear.
COLLINEAR = 1e-12
#: A row or cluster with more than this share of the information in some direction is alone in it.
LONE = 0.98
#: A row drives an estimated error variance if it supplies this share of it, and so many times an even share.
OUTLYING_SHARE = 0.2
OUTLYING_TIMES = 25
#: Outside these norms, the products of columns are at risk of underflow or overflow.
SMALLEST_NORM = 1e-100
LARGEST_NORM = 1e100
#: In the combination that gives a collinear column, a weight below this share of the largest is rounding error.
NEGLIGIBLE_WEIGHT = 1e-5
#: A refusal names at most so many of the columns in that combination.
MOST_NAMED = 8
#: A term of which a spline leaves less than this share of the variance is one that the smooth could stand in for.
COVERED_BY_SPLINE = 1e-4
#: A constant may repeat an intercept, and a ridge at the level of rounding error makes that harmless.
ROUNDING_RIDGE = 1e-13
#: Added to a scale, so that a column of zeros can be divided by it.
TINY_SCALE = 1e-150
#: Leverages are found for so many rows at a time, to bound the memory used.
LEVERAGE_ROWS = 8192


def _gram(blocks: list[Array], weights: Array) -> Array:
    """The weighted cross products of the columns in the blocks, each (columns, n). ``weights`` is (n,) or (1,)."""
    blocks = [block for block in blocks if len(block)]
    if len(weights) > 1:
        blocks = [block * np.sqrt(weights) for block in blocks]
    products: list[list[Array]] = []
    for j, block in enumerate(blocks):
        known = [earlier[j].T for earlier in products]
        products.append(known + [block @ other.T for other in blocks[j:]])
    return np.block(products)


def unpenalised_parts(curves: list[Curve], inputs: list[tuple[Array, Array]]) -> tuple[Array, list[str]]:
    """What no penalty holds in the curves, (k, n), and its names. ``inputs`` are each curve's z and multiplier."""
    columns = []
    names = []
    for curve, (z, multiplier) in zip(curves, inputs):
        if len(curve.constant):
            columns.append(multiplier)
            names.append(f"the constant in {curve.label}")
        if isinstance(curve.basis, Spline) and not curve.basis.penalty.any():
            columns += list(curve.basis(z).T * multiplier)
            names += [curve.label for _ in curve.shape]
        elif not curve.is_cyclic:
            columns.append(multiplier * (z - z.mean()))
            names.append(f"the straight line in {curve.label}")
    return np.array(columns), names


def refuse_collinear(blocks: list[Array], names: list[str]) -> None:
    """Refuse columns that depend on each other. Each of the ``blocks`` is (columns, n)."""
    if not names:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        gram = _gram(blocks, np.ones(1))
    scale = np.sqrt(np.diag(gram))
    for name, size in zip(names, scale):
        if size == 0:
            raise MEVSError(f"{name} is zero in every row used. Remove the term, or merge its empty levels.")
        if not SMALLEST_NORM < size < LARGEST_NORM:
            raise MEVSError(f"{name} is too large or too small to compute with. Change its units.")
    gram /= np.outer(scale, scale)
    culprit = _first_dependent(gram)
    if culprit is None:
        return
    weights = np.abs(np.linalg.solve(gram[:culprit, :culprit], gram[:culprit, culprit]))
    involved = np.flatnonzero(weights > NEGLIGIBLE_WEIGHT * weights.max())
    partners = [names[i] for i in involved]
    if partners == ["Intercept"]:
        raise MEVSError(
            f"{names[culprit]} is constant in the rows used, or nearly so, and cannot be told from the "
            f"intercept. Remove it, or subtract its mean."
        )
    raise MEVSError(
        f"{names[culprit]} is collinear with {', '.join(partners[:MOST_NAMED])}, so their effects cannot be told "
        f"apart. Remove one of them; if they only look alike because a variable is far from 0, centre it."
    )


def _first_dependent(gram: Array) -> int | None:
    """The first column that the earlier ones span, given their cross products scaled to a unit diagonal."""
    factor, failed_at = linalg.lapack.dpotrf(gram, lower=1)
    # LAPACK counts from 1, and gives 0 if it factorised every column.
    factorised = failed_at - 1 if failed_at else len(gram)
    pivots = np.diag(factor)[:factorised] ** 2
    collinear = np.flatnonzero(pivots < COLLINEAR)
    if len(collinear):
        return int(collinear[0])
    if failed_at:
        return factorised
    return None


def refuse_terms_inside_smooths(
    spec: ModelSpec, design: Design, curves: list[Curve], inputs: list[tuple[Array, Array]]
) -> None:
    """Refuse ``z + s(z)`` and ``I(z**2) + s(z)``, where the smooth can take the term's place."""
    for curve, (z, _) in zip(curves, inputs):
        if curve.term.by:
            continue
        smoothed = set(names_in(curve.term.variable))
        for index, column in zip(design.indices[0], design.matrices[0]):
            parts = spec.columns[index].parts or ()
            factors = [spec.formula.factors[label] for label, _ in parts]
            used = set(names_in(*factors))
            if used and used <= smoothed and _is_smooth_in(column, curve, z):
                term = spec.columns[index].term
                variable = text_of(curve.term.variable)
                raise MEVSError(
                    f"{term} is not identified beside {curve.label}, which already covers any smooth effect of "
                    f"{variable}. Remove {term}; for an interaction write x + x:{variable} + {curve.label}."
                )


def _is_smooth_in(column: Array, curve: Curve, z: Array) -> bool:
    """Whether a spline of z reproduces the column. Both are (n,)."""
    size = min(DEFAULT_SIZE, len(np.unique(z)))
    basis = curve.basis
    if not curve.is_cyclic and size >= CUBIC:
        basis = learn_spline(z, np.ones(len(z)), size)
    splines = basis(z)
    centred = column - column.mean()
    residuals = centred - splines @ least_squares(splines, centred)
    return bool(np.var(residuals) < COVERED_BY_SPLINE * centred.var())


def reading_covariances(
    observed: Array, exact: list[Array], weights: Array, has_constant: bool, strata: Strata | None
) -> tuple[Array, Array]:
    """The readings' covariance, in all and with the exact covariates and any strata held fixed.

    ``observed`` is (variables, n), and each block of ``exact`` is (columns, n). A line through the origin draws on the
    readings' mean too, so without a constant these are their mean products.
    """
    size, nobs = observed.shape
    if has_constant:
        observed = observed - observed.mean(axis=1, keepdims=True)
        exact = [np.ones((1, nobs)), *exact]
    total = _gram([observed], weights) / nobs

    share_within = 1.0
    if strata and strata.count > 1:
        observed = strata.within(observed)
        exact = [strata.within(block) for block in exact if len(block)]
        share_within = 1 - (strata.count - 1) / nobs

    gram = _gram([observed, *exact], weights) / nobs
    scale = np.sqrt(np.diag(gram)[size:]) + TINY_SCALE
    cross = gram[size:, :size] / scale[:, None]
    among_exact = gram[size:, size:] / np.outer(scale, scale) + ROUNDING_RIDGE * np.eye(len(scale))
    explained = cross.T @ np.linalg.solve(among_exact, cross)
    return total, (gram[:size, :size] - explained) / share_within


def outlier_cautions(error: ContinuousError, index: pd.Index) -> list[str]:
    """A caution if one row supplies much of an estimated error variance, and far more than its due."""
    if error.influence is None or error.is_zero or error.source == "reliability":
        return []
    shares = error.influence[: len(index)] / len(index) / error.variance
    largest = shares.max()
    contributing = max(int(np.count_nonzero(error.influence)), 1)
    if largest < max(OUTLYING_SHARE, OUTLYING_TIMES / contributing):
        return []
    # A variance near 0 makes every share large, so the row must also be most of its uncertainty.
    if largest**2 < shares @ shares / 2:
        return []
    return [
        f"One row, at index {index[int(shares.argmax())]}, supplies {min(largest, 1):.0%} of the estimated error "
        f"variance of {error.label}, and so drives the correction. Check its readings for a slip."
    ]


def lone_support(columns: Array, names: list[str], sampling: SamplingDesign) -> list[str]:
    """A caution if one row or cluster alone decides some combination of the coefficients, leaving it no residual."""
    if not names:
        return []
    rotation = whitener(_gram([columns], np.ones(1)))
    units = sampling.units
    unit_leverages = np.bincount(units, _leverages(columns, rotation))
    for unit in np.flatnonzero(unit_leverages > LONE):
        whitened = rotation.T @ columns[:, units == unit]
        directions, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
        if sizes[0] ** 2 > LONE:
            shares = np.abs(rotation @ directions[:, 0]) * np.linalg.norm(columns, axis=1)
            notable = shares > NOTABLE_SHARE * shares.max()
            culprits = [names[i] for i in np.argsort(-shares) if notable[i]]
            return [lone_caution(culprits, sampling)]
    return []


def _leverages(columns: Array, rotation: Array) -> Array:
    """Each row's leverage, (n,), given the ``rotation`` that whitens the columns, (columns, n)."""
    leverages = []
    for rows in chunks(columns.shape[1], LEVERAGE_ROWS):
        squares = (rotation.T @ columns[:, rows]) ** 2
        leverages.append(squares.sum(axis=0))
    return np.concatenate(leverages)
