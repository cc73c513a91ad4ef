"""The Gaussian corrected score beside many exact columns, such as fixed effects.

Fitting those columns absorbs the share h of a row's error that is its leverage. Only 1 - h is left to correct.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array, inverse, orthonormal
from ..design.data import ModelData, few_exact_columns
from ..exceptions import NoRootError
from ..measurement.errors import Errors
from ..sampling.clusters import Clusters
from ..scores.corrected import GaussianCorrected
from ..scores.system import System
from ..selection.options import Options
from ..solving.full_fit import FullFit
from ..solving.root import is_stable
from ..solving.sandwich import Influence
from .assemble import system_of
from .continuation import solve_corrected
from .model_fit import ModelFit
from .moments import gaussian_moments
from .nuisance import error_nuisances

if TYPE_CHECKING:
    from ..methods.method import Method

#: Methods that do not allow for it warn of more exact columns than this, if they also pass the root of n.
MANY_COLUMNS = 10


class Leverage:
    """The projection on some exact ``columns``, by position. Rows that share a reading share its error."""

    def __init__(self, data: ModelData, columns: Array) -> None:
        self.data, self.columns = data, columns
        self.units = np.arange(data.nobs) if data.errors.units is None else data.errors.units
        #: The hat matrix is ``basis @ basis.T``, for rows scaled by their weights' roots.
        self.basis = np.zeros((data.nobs, 0))
        if len(columns):
            exact = data.design.matrices[0][np.isin(data.design.indices[0], columns)]
            self.basis = (orthonormal(exact, data.row_weights) * np.sqrt(data.row_weights / data.nobs)).T

    @cached_property
    def share_left(self) -> Array:
        """Of each row's error variance."""
        roots = np.sqrt(self.data.row_weights)[:, None]
        totals = Clusters(self.units).totals(self.basis * roots)
        return 1 - (self.basis / roots * totals[self.units]).sum(axis=1)

    def score(self, errors: Errors) -> GaussianCorrected:
        h, omega = gaussian_moments(self.data, errors)
        return GaussianCorrected(self.data.y, h, omega * self.share_left if len(self.columns) else omega)

    @cached_property
    def restoring(self) -> Array:
        """What each row's part in the sandwich is multiplied by, to make up for what the projection took from it.

        With M the block of I - H for a cluster, that is the root of tr(M) / tr(M M): for a lone row, 1 / sqrt(1 - h),
        as in HC2; and 1 if the cluster holds the whole of a fixed effect.
        """
        sizes = np.bincount(self.units)
        basis = Clusters(self.units).totals(self.basis) / np.sqrt(sizes)[:, None]
        leverage, sampling = (basis**2).sum(axis=1), self.data.sample.sampling
        if not sampling.is_clustered:
            return 1 / np.sqrt(np.maximum(1 - leverage, 0.01))
        clusters = sampling.units
        of_unit = clusters[np.unique(self.units, return_index=True)[1]]
        counts, traces = np.bincount(of_unit), np.bincount(of_unit, leverage)
        blocks = np.split(basis[np.argsort(of_unit, kind="stable")], np.cumsum(counts)[:-1])
        squares = np.array([np.sum((own @ own.T if len(own) < own.shape[1] else own.T @ own) ** 2) for own in blocks])
        return np.sqrt(np.maximum(counts - traces, 1e-4) / np.maximum(counts - 2 * traces + squares, 1e-4))[clusters]


class AbsorbingFit(ModelFit):
    """A fit that allows for the ``leverage`` of some exact columns. Those of a selection are the ones it keeps."""

    leverage: Leverage
    #: The last fit that a path started from.
    _start: "AbsorbingFit | None" = None

    @classmethod
    def solved(cls, data: ModelData, method: "Method", columns: Array) -> "AbsorbingFit":
        leverage = Leverage(data, columns)
        plain = solve_corrected(data, method, lambda errors, _: leverage.score(errors))
        fit = cls(data, plain.root, method, plain.nuisances)
        fit.leverage, fit.naive = leverage, plain.naive
        return fit

    def for_selection(self, options: Options) -> ModelFit:
        """The path allows for the columns that stay all along it, and for any one term that has many."""
        if options.penalty is None:
            return self
        terms = self.data.terms(False)
        weights = dict(zip(terms.labels, terms.weights(options.keep, options.penalty_weights)))
        few = few_exact_columns(self.data.readings_count)
        widths = Counter(terms.of_coefficients)
        stays = [not weights[term] or widths[term] > few for term in terms.of_coefficients]
        columns = self.data.absorbing_columns(np.array(stays))
        if np.array_equal(columns, self.leverage.columns):
            return self
        if self._start is None or not np.array_equal(columns, self._start.leverage.columns):
            self._start = self.solved(self.data, self.method, columns)
            self._start.cautions, self._start.notes = self.cautions, self.notes
        return self._start

    def for_terms(self, kept: Array) -> "AbsorbingFit":
        columns = self.data.absorbing_columns(kept[: self.reported])
        if np.array_equal(columns, self.leverage.columns):
            return self
        leverage, like = Leverage(self.data, columns), self.system

        def system(errors: Errors) -> System:
            own = system_of(self.data, like.blocks, leverage.score(errors), like)
            own.settled, own.clustering = like.settled, like.clustering
            return own

        equations = system(self.data.errors)
        root = replace(self.root, equations=equations, information=equations.linearise(self.root.params)[1])
        fit = AbsorbingFit(self.data, root, self.method, error_nuisances(self.data.errors, 1e-3, system))
        fit.leverage, fit.cautions, fit.notes = leverage, self.cautions, self.notes
        return fit

    def carried_to(self, other: FullFit, params: Array, bread: Array) -> tuple[Array, Array]:
        """The equations are linear, so one Newton step takes a solution of these to one of the ``other``'s."""
        if other is self:
            return params, bread
        (before, first), (after, second) = (own.equations.linearise(params) for own in (self, other))
        free = np.ix_(*[np.diag(bread) != 0] * 2)
        moved = np.zeros_like(bread)
        moved[free] = np.linalg.solve(np.eye(len(bread[free])) + bread[free] @ (second - first)[free], bread[free])
        if not is_stable(inverse(moved[free])):
            raise NoRootError("The selected terms have no stable root. Check the error's size, or use keep=.")
        return params + moved @ (after - before), moved

    def influence(self, params: Array, bread: Array) -> Influence:
        influence = super().influence(params, bread)
        if len(self.leverage.columns):
            rows = FullFit.contributions(self, params) * (self.leverage.restoring - 1)[:, None]
            influence.parts[0] += rows @ bread.T
        return influence

    @property
    def restored_df(self) -> float:
        return len(self.leverage.columns)


def crowding_caution(fit: ModelFit, kept: Array) -> list[str]:
    """For a correction that takes no account of how much of the error the exact columns absorb."""
    data = fit.data
    if isinstance(fit, AbsorbingFit) or not fit.method.corrects:
        return []
    # A Berkson error is independent of the reading, and so of whatever is fitted to that.
    if not (data.misclassified or any(own.widens_readings for own in data.errors.variables)):
        return []
    exact = data.design.indices[0]
    if (count := np.count_nonzero(kept[exact])) <= max(MANY_COLUMNS, np.sqrt(data.readings_count)):
        return []
    return [
        f"With {count} exact columns for {data.readings_count} rows, as with fixed effects, fitting them absorbs part "
        f'of the error. method="{fit.method.name}" does not allow for that here, so its estimates may be biased and '
        f"its SEs too small. Use fewer columns, or strata() in a Cox model. The corrected score does allow for it, if "
        f"the response is Gaussian with no error bars and no factor is misclassified."
    ]
