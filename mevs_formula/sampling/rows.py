"""Rows that were drawn independently."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .design import ByRow, Resample, SamplingDesign, SamplingSummary


@dataclass(frozen=True)
class IndependentRows(SamplingDesign):
    """The design in which each row is a unit."""

    is_clustered = False

    nobs: int

    @property
    def units(self) -> Array:
        return np.arange(self.nobs)

    @property
    def count(self) -> int:
        return self.nobs

    def totals(self, rows: ByRow) -> ByRow:
        return rows

    def residual_df(self, model_df: float) -> float:
        return self.nobs - model_df

    def fewest_independent(self, counted: Array) -> int:
        return int(np.count_nonzero(counted))

    def among(self, rows: Array) -> SamplingDesign:
        return IndependentRows(len(self.units[rows]))

    def with_external(self, external: SamplingDesign) -> SamplingDesign:
        return IndependentRows(self.nobs + external.nobs)

    def split_external(self, influence: Array, external: SamplingDesign) -> tuple[Array, Array]:
        return np.zeros((self.nobs, influence.shape[1])), influence

    def resample(
        self, random: np.random.Generator, external: SamplingDesign | None
    ) -> tuple[Resample, Resample | None]:
        external_draw = None
        if external is not None:
            external_draw, _ = external.resample(random, None)
        return Resample(random.integers(self.nobs, size=self.nobs), self), external_draw

    def summary(self) -> SamplingSummary:
        return SamplingSummary()
