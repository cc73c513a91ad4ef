"""Readings that are held one row a visit, ``me(w, within=id)``, laid out as each subject's replicates."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.frames import column_of, plain
from ..formula.markers import SIZES_OF_A_REPLICATE, Declaration
from ..formula.parsed import ParsedFormula
from ..formula.visits import forget_visits, visit_column
from ..measurement.learning.copies import BEYOND_CHANCE


def subject_of(formula: ParsedFormula) -> str | None:
    """The column that ``within=`` names, if any ``me()`` has one."""
    names = list(dict.fromkeys(filter(None, (declared.subject for declared in formula.declarations.values()))))
    if len(names) > 1:
        raise MEVSError(f"within= names both {names[0]} and {names[1]}. All the me() terms must share their subjects.")
    if names and not formula.scope.is_column(names[0]):
        raise MEVSError(f"within={names[0]} must name a column of the data, which says whose each row is.")
    return names[0] if names else None


class Visits:
    """The ``chosen`` rows of a frame, as visits of the subjects in the column ``name``, in the frame's order."""

    def __init__(self, formula: ParsedFormula, frame: pd.DataFrame, name: str, chosen: Array) -> None:
        self.formula = formula
        self.frame = frame
        self.name = name
        #: Each row's subject; -1 if that is blank, or the row is not chosen.
        self.subjects = np.where(chosen, pd.factorize(self._column(name))[0], -1)
        self.notes: list[str] = []
        #: A column for each visit, which has a subject's reading in all of its rows.
        self.columns: dict[str, pd.Series] = {}
        for declared in formula.declarations.values():
            if declared.subject:
                self.columns |= self._by_visit(declared)

    def _column(self, name: str) -> pd.Series:
        vector = self.formula.scope.vectors.get(name)
        return column_of(self.frame, name) if vector is None else vector

    def _by_visit(self, declared: Declaration) -> dict[str, pd.Series]:
        self._require_one_size(declared)
        names = self.formula.scope.columns_in(*declared.readings)
        forget_visits(names, self.formula.scope)
        rows = np.flatnonzero(self.subjects >= 0)
        rows = rows[np.argsort(self.subjects[rows], kind="stable")]
        readings = np.array([self._numbers(declared, name)[rows] for name in names])
        is_new = ~self._is_copy(declared, readings, self.subjects[rows])
        subjects = self.subjects[rows][is_new]
        readings = readings[:, is_new]

        positions = np.arange(len(subjects)) - subjects.searchsorted(subjects)
        is_read = ~np.isnan(readings).all(axis=0)
        # A visit at which no one was read needs no column. Replicates always have two.
        distinct, visits = np.unique(positions[is_read], return_inverse=True)
        # The last place is for the rows of no subject, and stays blank.
        wide = np.full((len(names), max(len(distinct), 2), self.subjects.max() + 2), np.nan)
        wide[:, visits, subjects[is_read]] = readings[:, is_read]
        return {
            visit_column(name, visit): pd.Series(by_subject[self.subjects], self.frame.index)
            for name, by_visit in zip(names, wide)
            for visit, by_subject in enumerate(by_visit)
        }

    def _numbers(self, declared: Declaration, name: str) -> Array:
        column = plain(self._column(name), name)
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
            raise MEVSError(
                f"{declared.label} has within=, which needs readings that are numbers, and {name} is not. For a "
                f"factor, give sensitivity= and specificity=, matrix= or truth=."
            )
        return column.astype(float)

    def _require_one_size(self, declared: Declaration) -> None:
        sizes = [node for argument, node in declared.arguments.items() if argument in SIZES_OF_A_REPLICATE]
        for name in self.formula.scope.columns_in(*sizes):
            column = self._column(name)
            if not self._is_subjects_own(column, column.notna().to_numpy()):
                raise MEVSError(
                    f"{name} differs between the visits of one {self.name}, and {declared.label} takes one size of "
                    f"error for each subject. Give each subject the mean of its visits' variances, as var=."
                )

    def _is_copy(self, declared: Declaration, readings: Array, subjects: Array) -> Array:
        """Which ``readings`` (columns, rows) only repeat the subject's last one, as when follow-up is split."""
        is_copy = np.zeros(len(subjects), dtype=bool)
        read = np.flatnonzero(~np.isnan(readings).all(axis=0))
        _, values = np.unique(np.nan_to_num(readings[:, read], nan=np.inf), axis=1, return_inverse=True)
        values = values.ravel()
        follows = np.diff(subjects[read]) == 0
        is_tie = follows & (np.diff(values) == 0)
        if not is_tie.any():
            return is_copy
        # Rounded readings also tie by chance, about as often between subjects as within them.
        by_chance = follows.sum() * _chance_of_a_tie(values, subjects[read])
        is_always = is_tie.sum() == follows.sum()
        if not is_always and is_tie.sum() <= BEYOND_CHANCE * by_chance:
            return is_copy
        is_sized = declared.arguments.keys() & {*SIZES_OF_A_REPLICATE, "dist"}
        if is_always and not is_sized:
            raise MEVSError(
                f"Each {self.name} has the same reading of {declared.name} in all its rows, so the error cannot be "
                f"learnt from them. Give its size, as in me({declared.name}, within={self.name}, sd=)."
            )
        is_copy[read[1:]] = is_tie
        self.notes.append(
            f"In {is_tie.sum()} rows, {declared.name} only repeats the subject's last reading, which counts once."
        )
        return is_copy

    def _is_subjects_own(self, column: pd.Series | Array, rows: Array) -> bool:
        """Whether each subject has just one value, which may be a blank, in the rows of that mask."""
        rows = rows & (self.subjects >= 0)
        codes, _ = pd.factorize(column[rows])
        pairs = self.subjects[rows] * (len(codes) + 1) + codes + 1
        return len(np.unique(pairs)) == len(np.unique(self.subjects[rows]))

    def require_nested(self, arguments: Mapping[str, pd.Series]) -> None:
        """Refuse a subject that is in two clusters or strata, whose rows would be taken as independent."""
        for argument in ("groups", "strata"):
            column = arguments.get(argument)
            if column is not None and not self._is_subjects_own(column, column.notna().to_numpy()):
                raise MEVSError(
                    f"Some {self.name} has rows in more than one of {argument}=, though they share a true value. If "
                    f"{self.name} is numbered within those, make it unique."
                )

    def only_repeat(self, columns: Iterable[pd.Series | Array], complete: Array) -> bool:
        """Whether a subject's ``complete`` rows are all alike in the ``columns``, so that one of them says it all."""
        return all(self._is_subjects_own(column, complete) for column in columns)

    def first_of_each(self, rows: Array) -> Array:
        """A mask of each subject's first row among those of the mask ``rows``."""
        positions = np.flatnonzero(rows & (self.subjects >= 0))
        _, first = np.unique(self.subjects[positions], return_index=True)
        return np.isin(np.arange(len(rows)), positions[first])

    def without_any(self, rows: Array) -> Array:
        """A mask of the rows whose subject has none among those of the mask ``rows``."""
        return (self.subjects >= 0) & ~np.isin(self.subjects, self.subjects[rows])


def _chance_of_a_tie(values: Array, subjects: Array) -> float:
    """The chance that readings of two different subjects are the same. Both arrays hold whole numbers, (rows,)."""

    def pairs(labels: Array) -> float:
        _, counts = np.unique(labels, return_counts=True)
        return float(np.sum(counts.astype(float) ** 2))

    ties = pairs(values) - pairs(subjects * len(values) + values)
    return ties / max(len(values) ** 2 - pairs(subjects), 1)
