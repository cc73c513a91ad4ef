"""Readings that are copied to several rows of a cluster, as when a subject's follow-up is split.

An error is learnt with each such reading counted once, and what is learnt is then given back to every row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, take_rows
from .study import Readings, Study

#: Ties within clusters are copies if they are this many times as common as chance makes them.
BEYOND_CHANCE = 20
#: If every cluster has just one reading, ties need only exceed chance by this many Poisson SDs.
SDS_BEYOND_CHANCE = 3


def _numbered(columns: Array) -> Array:
    """A number for each distinct row, from 0 in the order of their first appearance. Blanks are equal."""
    numbers = np.zeros(columns.shape[1], dtype=np.int64)
    for column in columns:
        codes = np.unique(np.nan_to_num(column, nan=np.inf), return_inverse=True)[1]
        _, first, numbers = np.unique(numbers * len(codes) + codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers]


def _all_it_holds(readings: Readings) -> Array:
    """The readings and every argument that has a value a row, (columns, rows of the study)."""
    size = readings.values.shape[1]
    columns = [readings.values]
    for argument in readings.arguments.values():
        if not isinstance(argument, np.ndarray):
            continue
        by_row = np.atleast_2d(argument)
        # A size is stated for the main rows only, so external rows get its first value, which is right if it has one.
        padding = by_row[:, :1].repeat(size - by_row.shape[1], axis=1)
        columns.append(np.hstack([by_row, padding]))
    return np.vstack(columns)


def is_copied(readings: Readings) -> bool:
    """Whether rows of a cluster share their readings, and not by chance."""
    study = readings.study
    if not study.sampling.is_clustered or not study.conventions.counts_copies_once:
        return False
    return bool(study.finding(f"{readings.label}: copied", lambda: _seems_copied(readings)))


def _seems_copied(readings: Readings) -> bool:
    subjects = readings.arguments.get("within")
    if subjects is None:
        return _ties_beyond_chance(readings)
    return len(np.unique(subjects)) < len(subjects)


def _ties_beyond_chance(readings: Readings) -> bool:
    """Whether more readings tie within the clusters than within shuffled ones."""
    clusters = readings.study.sampling.units
    values = _numbered(_all_it_holds(readings))

    def ties_within(groups: Array) -> int:
        distinct = np.unique(groups * len(groups) + values)
        return len(groups) - len(distinct)

    ties = ties_within(clusters)
    by_chance = ties_within(np.random.default_rng(0).permutation(clusters))
    most_possible = len(clusters) - len(np.unique(clusters))
    if ties == most_possible:
        return bool(ties > by_chance + SDS_BEYOND_CHANCE * np.sqrt(by_chance))
    return ties > BEYOND_CHANCE * by_chance


@dataclass(frozen=True)
class Copies:
    """Which of a study's rows are copies of one *unit*. Units with a main row come first."""

    #: For each row of the study.
    unit: Array
    nobs: int
    #: Whether the copies all share their response too. They are then frequencies, and weight their unit.
    are_frequencies: bool

    @classmethod
    def of(cls, study: Study, copied: Sequence[Readings]) -> "Copies":
        """Rows are one unit if they share a cluster and all the ``copied`` readings."""
        unit = _numbered(np.vstack([study.sampling.units, *map(_all_it_holds, copied)]))
        main = unit[: study.nobs]
        with_response = _numbered(np.vstack([main, study.response]))
        return cls(unit, study.nobs, are_frequencies=bool(with_response.max() == main.max()))

    @property
    def main(self) -> Array:
        """The unit of each main row, (n,)."""
        return self.unit[: self.nobs]

    @cached_property
    def _first_rows(self) -> Array:
        return np.unique(self.unit, return_index=True)[1]

    @cached_property
    def _main_units(self) -> int:
        return int(self.main.max()) + 1

    @cached_property
    def _shares(self) -> Array:
        """Each row's part in its unit. An external copy of a main row has none."""
        is_main = np.arange(len(self.unit)) < self.nobs
        counts = is_main | (self.unit >= self._main_units)
        return counts / np.bincount(self.unit, counts)[self.unit]

    @property
    def row_shares(self) -> Array:
        """What each main row's weight is multiplied by, in whatever is learnt about the readings."""
        if self.are_frequencies:
            return np.ones(self.nobs)
        return self._shares[: self.nobs]

    def _means(self, columns: Array) -> Array:
        """Each unit's mean, (columns, units)."""
        shares = self._shares[: columns.shape[1]]
        rows = np.flatnonzero(shares)
        unit = self.unit[rows]
        return np.array([np.bincount(unit, (column * shares)[rows]) for column in columns])

    def _largest(self, columns: Array) -> Array:
        """Each unit's largest value, (columns, units)."""
        unit = self.unit[: columns.shape[1]]
        largest = np.full((unit.max() + 1, len(columns)), np.nan)
        np.fmax.at(largest, unit, columns.T)
        return largest.T

    def _unit_weights(self, study: Study) -> Array:
        (weights,) = self._means(study.weights[None])
        main = np.bincount(self.main, study.weights[: self.nobs] * self.row_shares)
        weights[: self._main_units] = main / main.mean()
        return weights

    def merged(self, study: Study, copied: Sequence[Readings]) -> Study:
        """The study of the units. Each has its rows' mean covariates."""
        # A subject's follow-up ends with its last row, in an event if any row has one.
        summary = self._largest if study.is_follow_up else self._means
        units = replace(
            study,
            nobs=self._main_units,
            weights=self._unit_weights(study),
            sampling=study.sampling.among(self._first_rows),
            response=summary(study.response),
            find_covariates=lambda: self._unit_covariates(study),
            find_outcomes=lambda: summary(study.outcomes),
        )
        return units.of([self._once(readings) for readings in copied], study)

    def _unit_covariates(self, study: Study) -> Array:
        means = self._means(study.covariates[1:]).reshape(-1, len(self._first_rows))
        return np.vstack([np.ones(means.shape[1]), means])

    def _once(self, readings: Readings) -> Readings:
        """The readings and their arguments, in the first row of each unit."""
        first_rows = self._first_rows
        arguments = dict(readings.arguments)
        for name, argument in arguments.items():
            if isinstance(argument, np.ndarray):
                covered = first_rows[first_rows < argument.shape[-1]]
                arguments[name] = argument[..., covered]
        return replace(readings, values=readings.values[:, first_rows], arguments=arguments)

    def by_row(self, values: Array | float) -> Array:
        """From a value for each main unit, or one for all, to the same for the main rows."""
        return take_rows(np.atleast_1d(values), self.main)

    def influence(self, of_units: Array) -> Array:
        """Each unit's influence, shared among its rows."""
        return of_units[self.unit] * self._shares * self.nobs / self._main_units
