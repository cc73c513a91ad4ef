"""A stratified sample of primary sampling units (PSUs).

The meat is that of Taylor linearisation: the PSUs' totals are centred within their stratum, and scaled by
(1 - f) m / (m - 1), for m PSUs that are the fraction f of the stratum's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import Array
from .clusters import Clusters
from .design import ByRow, Resample, SamplingDesign, SamplingSummary

#: Rows that lie in so few PSUs, less their strata, give SEs that vary much more than the design's df allow for.
FEWEST_DOMAIN_DF = 8


@dataclass(frozen=True, eq=False)
class Survey(SamplingDesign):
    """The design that ``strata=`` or ``fpc=`` gives. Its units are the PSUs that hold some of the rows.

    The others stay in the design, with totals of 0.
    """

    is_clustered = True
    is_survey = True

    #: Each row's unit, from 0 and with none skipped, (n,); and each unit's stratum, (units,).
    numbers: Array
    strata: Array
    #: For each stratum: how many PSUs were drawn, and what fraction of its PSUs those are.
    sizes: Array
    fractions: Array

    @cached_property
    def _clusters(self) -> Clusters:
        return Clusters(self.numbers)

    @property
    def nobs(self) -> int:  # type: ignore[override]
        return len(self.numbers)

    @property
    def units(self) -> Array:
        return self.numbers

    @property
    def count(self) -> int:
        return len(self.strata)

    @cached_property
    def _occupied(self) -> Array:
        """How many of each stratum's PSUs hold rows."""
        return np.bincount(self.strata, minlength=len(self.sizes))

    @property
    def df(self) -> int:
        """The PSUs less the strata."""
        return int(np.sum(self.sizes - 1))

    @property
    def meat_rank(self) -> int:
        ranks = np.minimum(self.sizes - 1, self._occupied)
        return int(ranks[self.fractions < 1].sum())

    @property
    def centring_factor(self) -> float:
        """It is in the meat already."""
        return 1.0

    @property
    def sampled_fraction(self) -> float:
        return float(self.fractions[self.strata[self.numbers]].mean())

    def totals(self, rows: ByRow) -> ByRow:
        return self._clusters.totals(rows)

    def between_units(self, totals: ByRow) -> ByRow:
        """A row for each unit, then one for all the empty PSUs of each stratum."""
        shares = 1 / self.sizes
        # A stratum of one PSU was taken with certainty, or else holds no rows.
        factors = (1 - self.fractions) / np.where(self.sizes > 1, 1 - shares, np.inf)
        in_stratum = sparse.csr_array(
            (np.ones(self.count), (self.strata, np.arange(self.count))), shape=(len(self.sizes), self.count)
        )
        sums = in_stratum @ totals
        centred = totals - _scaled(shares, sums)[self.strata]
        of_units = _scaled(np.sqrt(factors)[self.strata], centred)
        empty_shares = np.maximum(1 - self._occupied * shares, 0.0)
        of_empty = _scaled(np.sqrt(factors * shares * empty_shares), sums)
        if isinstance(of_units, np.ndarray):
            return np.concatenate([of_units, of_empty])
        return sparse.csr_array(sparse.vstack([of_units, of_empty]))

    def residual_df(self, model_df: float) -> float:
        return self.df

    def fewest_independent(self, counted: Array) -> int:
        return self._clusters.fewest_independent(counted)

    def among(self, rows: Array) -> "Survey":
        units, numbers = np.unique(self.numbers[rows], return_inverse=True)
        return replace(self, numbers=numbers, strata=self.strata[units])

    def for_checks(self) -> SamplingDesign:
        """An assumption is about the process behind the population, to which the strata and fractions add nothing."""
        return self._clusters.for_checks()

    def with_external(self, external: SamplingDesign) -> "Survey":
        """The wholly external units are one more stratum. It is taken as endless, so that it is not centred."""
        every = self._clusters.with_external(external)
        outside = np.full(every.count - self.count, len(self.sizes))
        return Survey(
            numbers=every.units,
            strata=np.append(self.strata, outside),
            sizes=np.append(self.sizes, np.inf),
            fractions=np.append(self.fractions, 0.0),
        )

    def split_external(self, influence: Array, external: SamplingDesign) -> tuple[Array, Array]:
        return self._clusters.split_external(influence, external)

    def _replicate_weights(self, random: np.random.Generator) -> Array:
        """Each unit's multiplier in Rao and Wu's bootstrap, which draws m - 1 of a stratum's m PSUs."""
        multipliers = np.ones(self.count)
        for stratum in np.flatnonzero((self._occupied > 0) & (self.sizes > 1)):
            size = int(self.sizes[stratum])
            draws = np.bincount(random.integers(size, size=size - 1), minlength=size)[: self._occupied[stratum]]
            spread = np.sqrt(1 - self.fractions[stratum])
            multipliers[self.strata == stratum] = 1 - spread + spread * draws * size / (size - 1)
        return multipliers

    def resample(
        self, random: np.random.Generator, external: SamplingDesign | None
    ) -> tuple[Resample, Resample | None]:
        """External rows go with their PSU if that is one of these. The others are resampled by themselves."""
        multipliers = self._replicate_weights(random)
        rows = np.flatnonzero(multipliers[self.numbers])
        # The multipliers have a mean square of 2 - f. Left in the meat, it would make each resample select too little.
        deflated = replace(self, fractions=1 / (2 - self.fractions))
        main = Resample(rows, deflated.among(rows), multipliers[self.numbers[rows]])
        if external is None:
            return main, None

        every = self._clusters.with_external(external)
        outside = every.count - self.count
        if outside:
            draws = np.bincount(random.integers(outside, size=outside), minlength=outside)
            multipliers = np.append(multipliers, draws)
        units = every.units[self.nobs :]
        rows = np.flatnonzero(multipliers[units])
        if not len(rows):
            return main, None
        renumbered = np.cumsum(multipliers > 0) - 1
        return main, Resample(rows, Clusters(renumbered[units[rows]]), multipliers[units[rows]])

    def cautions(self) -> list[str]:
        domain_df = self.count - np.count_nonzero(self._occupied)
        if domain_df >= min(self.df, FEWEST_DOMAIN_DF):
            return []
        return [
            f"The rows used lie in only {self.count} PSUs of {np.count_nonzero(self._occupied)} strata. Their SEs rest "
            f"on fewer than the design's {self.df} df, so the intervals may be too narrow. Widen the subset."
        ]

    def summary(self) -> SamplingSummary:
        return SamplingSummary(
            clusters=int(self.sizes.sum()),
            df=self.df,
            strata=len(self.sizes),
            occupied=self.count,
            rank=self.meat_rank,
            is_finite=bool(self.fractions.any()),
        )


def _scaled(factors: Array, rows: ByRow) -> ByRow:
    """Each of the ``rows`` times its factor."""
    if isinstance(rows, np.ndarray):
        return (factors * rows.T).T
    return sparse.csr_array(rows.multiply(factors[:, None]))
