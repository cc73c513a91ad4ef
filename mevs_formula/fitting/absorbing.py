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
from ..solving.linear import with_more_information
from ..solving.root import is_stable
from ..solving.sandwich import Influence
from .assemble import system_of
from .continuation import solve_corrected
from .model_fit import ModelFit
from .moments import gaussian_moments
from .nuisance import NUISANCE_STEP, error_nuisances

if TYPE_CHECKING:
    from ..methods.method import Method

#: Methods that do not allow for it warn of more exact columns than this, if they also pass the root of n.
MANY_COLUMNS = 10
#: A row that its own column fits exactly has no residual to restore, so 1 - h is taken to be at least this.
LEAST_RESIDUAL_SHARE = 0.01
#: Likewise for a cluster's two traces, whose ratio would be 0 / 0.
LEAST_TRACE = 1e-4


class Leverage:
    """The projection on some exact ``columns``, by position. Rows that share a reading share its error."""

    def __init__(self, data: ModelData, columns: Array) -> None:
        self.data = data
        self.columns = columns
        #: The number of each row's reading.
        self.units = np.arange(data.nobs) if data.errors.units is None else data.errors.units
        #: The hat matrix is ``basis @ basis.T``, for rows scaled by their weights' roots.
        self.basis = np.zeros((data.nobs, 0))
        if len(columns):
            is_absorbing = np.isin(data.design.indices[0], columns)
            basis = orthonormal(data.design.matrices[0][is_absorbing], data.row_weights)
            self.basis = (basis * np.sqrt(data.row_weights / data.nobs)).T

    @cached_property
    def share_left(self) -> Array:
        """The share of each row's error variance that the projection leaves, (n,)."""
        roots = np.sqrt(self.data.row_weights)[:, None]
        totals = Clusters(self.units).totals(self.basis * roots)
        absorbed = (self.basis / roots * totals[self.units]).sum(axis=1)
        return 1 - absorbed

    def score(self, errors: Errors) -> GaussianCorrected:
        """The score that corrects only that share."""
        h, omega = gaussian_moments(self.data, errors)
        if len(self.columns):
            omega = omega * self.share_left
        return GaussianCorrected(self.data.y, h, omega)

    @cached_property
    def restoring(self) -> Array:
        """What each row's part in the sandwich is multiplied by, to make up for what the projection took from it.

        With M the block of I - H for a cluster, that is the root of tr(M) / tr(M M): for a lone row, 1 / sqrt(1 - h),
        as in HC2; and 1 if the cluster holds the whole of a fixed effect.
        """
        sizes = np.bincount(self.units)
        basis = Clusters(self.units).totals(self.basis) / np.sqrt(sizes)[:, None]
        leverage = (basis**2).sum(axis=1)
        sampling = self.data.sample.sampling
        if not sampling.is_clustered:
            return 1 / np.sqrt(np.maximum(1 - leverage, LEAST_RESIDUAL_SHARE))

        _, first_rows = np.unique(self.units, return_index=True)
        cluster_of_unit = sampling.units[first_rows]
        counts = np.bincount(cluster_of_unit)
        hat_traces = np.bincount(cluster_of_unit, leverage)
        order = np.argsort(cluster_of_unit, kind="stable")
        blocks = np.split(basis[order], np.cumsum(counts)[:-1])
        hat_squares = np.array([_squared_norm_of_gram(block) for block in blocks])
        trace = np.maximum(counts - hat_traces, LEAST_TRACE)
        trace_of_square = np.maximum(counts - 2 * hat_traces + hat_squares, LEAST_TRACE)
        return np.sqrt(trace / trace_of_square)[sampling.units]


def _squared_norm_of_gram(block: Array) -> float:
    """The sum of squares of B B', which is also that of B'B. The smaller of the two is formed."""
    height, width = block.shape
    if height < width:
        return np.sum((block @ block.T) ** 2)
    return np.sum((block.T @ block) ** 2)


class AbsorbingFit(ModelFit):
    """A fit that allows for the ``leverage`` of some exact columns. Those of a selection are the ones it keeps."""

    leverage: Leverage
    #: The last fit that a path started from.
    _start: "AbsorbingFit | None" = None
    #: In such a start, the leverage of the full fit, which the report asks for again.
    _full_leverage: Leverage | None = None

    @classmethod
    def solved(cls, data: ModelData, method: "Method", columns: Array) -> "AbsorbingFit":
        """The fit that allows for the exact columns at those positions."""
        leverage = Leverage(data, columns)
        plain = solve_corrected(data, method, lambda errors, _: leverage.score(errors))
        fit = cls(data, plain.root, method, plain.nuisances)
        fit.leverage = leverage
        fit.naive = plain.naive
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
            self._start.cautions = self.cautions
            self._start.notes = self.notes
            self._start._full_leverage = self.leverage
        return self._start

    def _leverage_of(self, columns: Array) -> Leverage:
        if self._full_leverage and np.array_equal(columns, self._full_leverage.columns):
            return self._full_leverage
        return Leverage(self.data, columns)

    def for_terms(self, kept: Array) -> "AbsorbingFit":
        columns = self.data.absorbing_columns(kept[: self.reported])
        if np.array_equal(columns, self.leverage.columns):
            return self
        leverage = self._leverage_of(columns)
        like = self.system

        def system_for(errors: Errors) -> System:
            system = system_of(self.data, like.blocks, leverage.score(errors), like)
            system.settled = like.settled
            system.clustering = like.clustering
            return system

        equations = system_for(self.data.errors)
        _, information = equations.linearise(self.root.params)
        root = replace(self.root, equations=equations, information=information)
        nuisances = error_nuisances(self.data.errors, NUISANCE_STEP, system_for)
        fit = AbsorbingFit(self.data, root, self.method, nuisances)
        fit.leverage = leverage
        fit.cautions = self.cautions
        fit.notes = self.notes
        return fit

    def carried_to(self, other: FullFit, params: Array, bread: Array) -> tuple[Array, Array]:
        """The equations are linear, so one Newton step takes a solution of these to one of the ``other``'s."""
        if other is self:
            return params, bread
        mean, information = self.equations.linearise(params)
        other_mean, other_information = other.equations.linearise(params)
        other_bread = with_more_information(bread, other_information - information)
        is_free = np.diag(bread) != 0
        if not is_stable(inverse(other_bread[np.ix_(is_free, is_free)])):
            raise NoRootError("The selected terms have no stable root. Check the error's size, or use keep=.")
        return params + other_bread @ (other_mean - mean), other_bread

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
    """A caution for a correction that takes no account of how much of the error the ``kept`` exact columns absorb."""
    data = fit.data
    if isinstance(fit, AbsorbingFit) or not fit.method.corrects:
        return []
    # A Berkson error is independent of the reading, and so of whatever is fitted to that.
    if not (data.misclassified or any(error.widens_readings for error in data.errors.variables)):
        return []
    exact = data.design.indices[0]
    count = np.count_nonzero(kept[exact])
    if count <= max(MANY_COLUMNS, np.sqrt(data.readings_count)):
        return []
    return [
        f"With {count} exact columns for {data.readings_count} rows, as with fixed effects, fitting them absorbs part "
        f'of the error. method="{fit.method.name}" does not allow for that here, so its estimates may be biased and '
        f"its SEs too small. Use fewer columns, or strata() in a Cox model. The corrected score does allow for it, if "
        f"the response is Gaussian with no error bars and no factor is misclassified."
    ]
