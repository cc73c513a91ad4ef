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
from .curves import Curve
from .matrices import Design
from .spec import ModelSpec
from .strata import Strata

#: A column with less than this share of its sum of squares left, given the earlier ones, is collinear.
COLLINEAR = 1e-12
#: A row or cluster with more than this share of the information in some direction is alone in it.
LONE = 0.98
OUTLYING_SHARE, OUTLYING_TIMES = 0.2, 25


def _gram(blocks: list[Array], weights: Array) -> Array:
    blocks = [block for block in blocks if len(block)]
    if len(weights) > 1:
        blocks = [block * np.sqrt(weights) for block in blocks]
    return np.block([[left @ right.T for right in blocks] for left in blocks])


def unpenalised_parts(curves: list[Curve], inputs: list[tuple[Array, Array]]) -> tuple[Array, list[str]]:
    """What no penalty holds in the curves, (k, n), and its names. ``inputs`` are each curve's z and multiplier."""
    columns, names = [], []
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
        if not 1e-100 < size < 1e100:
            raise MEVSError(f"{name} is too large or too small to compute with. Change its units.")
    gram /= np.outer(scale, scale)
    factor, failed_at = linalg.lapack.dpotrf(gram, lower=1)
    pivots = np.diag(factor)[: failed_at - 1 if failed_at else None] ** 2
    if not failed_at and pivots.min() >= COLLINEAR:
        return
    culprit = int(np.argmax(np.append(pivots < COLLINEAR, True)))
    mix = np.abs(np.linalg.solve(gram[:culprit, :culprit], gram[:culprit, culprit]))
    partners = [names[i] for i in np.flatnonzero(mix > 1e-5 * mix.max())]
    if partners == ["Intercept"]:
        raise MEVSError(
            f"{names[culprit]} is constant in the rows used, or nearly so, and cannot be told from the "
            f"intercept. Remove it, or subtract its mean."
        )
    raise MEVSError(
        f"{names[culprit]} is collinear with {', '.join(partners[:8])}, so their effects cannot be told apart. "
        f"Remove one of them; if they only look alike because a variable is far from 0, centre it."
    )


def refuse_terms_inside_smooths(
    spec: ModelSpec, design: Design, curves: list[Curve], inputs: list[tuple[Array, Array]]
) -> None:
    """``z + s(z)`` and ``I(z**2) + s(z)``: the smooth can take the term's place."""
    for curve, (z, _) in zip(curves, inputs):
        own = set(names_in(curve.term.variable))
        for index, column in zip(design.indices[0], design.matrices[0]):
            used = set(names_in(*(spec.formula.factors[f] for f, _ in spec.columns[index].parts or ())))
            if curve.term.by or not used or not used <= own:
                continue
            size = min(DEFAULT_SIZE, len(np.unique(z)))
            basis = (curve.basis if curve.is_cyclic or size < 4 else learn_spline(z, np.ones(len(z)), size))(z)
            centred = column - column.mean()
            if np.var(centred - basis @ least_squares(basis, centred)) < 1e-4 * centred.var():
                term, variable = spec.columns[index].term, text_of(curve.term.variable)
                raise MEVSError(
                    f"{term} is not identified beside {curve.label}, which already covers any smooth effect of "
                    f"{variable}. Remove {term}; for an interaction write x + x:{variable} + {curve.label}."
                )


def reading_covariances(
    observed: Array, exact: list[Array], weights: Array, has_constant: bool, strata: Strata | None
) -> tuple[Array, Array]:
    """The readings' covariance, in all and with the exact covariates and any strata held fixed.

    A line through the origin draws on the readings' mean too, so without a constant these are their mean products.
    """
    size, nobs = observed.shape
    if has_constant:
        observed, exact = observed - observed.mean(axis=1, keepdims=True), [np.ones((1, nobs)), *exact]
    total, share_left = _gram([observed], weights) / nobs, 1.0
    if strata and strata.count > 1:
        observed, exact = strata.within(observed), [strata.within(own) for own in exact if len(own)]
        share_left = 1 - (strata.count - 1) / nobs
    gram = _gram([observed, *exact], weights) / nobs
    scale = np.sqrt(np.diag(gram)[size:]) + 1e-150
    cross = gram[size:, :size] / scale[:, None]
    # The constant may repeat an intercept, and a ridge at the level of rounding error makes that harmless.
    own = gram[size:, size:] / np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    return total, (gram[:size, :size] - cross.T @ np.linalg.solve(own, cross)) / share_left


def outlier_cautions(error: ContinuousError, index: pd.Index) -> list[str]:
    """A caution if one row supplies much of an estimated error variance, and far more than its due."""
    if error.influence is None or error.is_zero or error.source == "reliability":
        return []
    shares = error.influence[: len(index)] / len(index) / error.variance
    least = max(OUTLYING_SHARE, OUTLYING_TIMES / max(int(np.count_nonzero(error.influence)), 1))
    # A variance near 0 makes every share large, so the row must also be most of its uncertainty.
    if shares.max() < least or shares.max() ** 2 < shares @ shares / 2:
        return []
    return [
        f"One row, at index {index[int(shares.argmax())]}, supplies {min(shares.max(), 1):.0%} of the estimated error "
        f"variance of {error.label}, and so drives the correction. Check its readings for a slip."
    ]


def lone_support(columns: Array, names: list[str], sampling: SamplingDesign) -> list[str]:
    """A caution if one row or cluster alone decides some combination of the coefficients, leaving it no residual."""
    if not names:
        return []
    rotation, nobs = whitener(_gram([columns], np.ones(1))), columns.shape[1]
    leverage = np.concatenate([((rotation.T @ columns[:, rows]) ** 2).sum(axis=0) for rows in chunks(nobs, 8192)])
    groups = sampling.units
    for group in np.flatnonzero(np.bincount(groups, leverage) > LONE):
        directions, sizes, _ = np.linalg.svd(rotation.T @ columns[:, groups == group], full_matrices=False)
        if sizes[0] ** 2 > LONE:
            share = np.abs(rotation @ directions[:, 0]) * np.linalg.norm(columns, axis=1)
            culprits = [names[i] for i in np.argsort(-share) if share[i] > NOTABLE_SHARE * share.max()]
            return [lone_caution(culprits, sampling)]
    return []
