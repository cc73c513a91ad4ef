"""The data of a model with too many terms to fit at once. Nothing here has a row and a column for each term."""

import ast
import copy
from collections import ChainMap
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

from .._arrays import Array, chunks
from ..design import checks
from ..design.correlations import correlation_columns, error_labels, stated_correlations
from ..design.data import ModelData
from ..design.dates import learn_date_unit
from ..design.hierarchy import Hierarchy
from ..design.layout import INTERCEPT
from ..design.learnt import Learnt
from ..design.observations import Observations
from ..design.readings import Assumed
from ..design.sample import Sample
from ..design.settings import Settings
from ..design.spec import ModelSpec, require_finite
from ..exceptions import MEVSError, listed
from ..formula.frames import Values
from ..formula.parsed import ParsedFormula
from ..labels import find_label
from ..methods.table import NAIVE
from ..selection.terms import Terms
from ..smoothing.spline import learn_spline

#: The size of the unpenalised spline that stands in for a smooth.
STAND_IN = 5
#: The columns' variances are found about so many numbers at a time, so that the whole matrix is never copied.
CHUNK = 100_000
#: The step, in the readings' SDs, for differencing a column in a variable.
STEP = 1e-4

#: The row, column and value of an entry in a sparse matrix.
_Entry = tuple[int, int, float]
#: A model that was saved without its data has no sample.
_Sample = TypeVar("_Sample", Sample, Sample | None)


class Candidates(Observations):
    """Every term's columns at the observed values, with the covariance that the errors give them."""

    def __init__(self, spec: ModelSpec, sample: Sample, settings: Settings, assumed: Assumed | None = None) -> None:
        super().__init__(spec, sample, settings)
        learning = not spec.columns
        self.assumed = assumed or {}
        self.values = dict(sample.values)
        #: The variances of the classical errors, by row or for all rows.
        self._variances: dict[str, Array | float] = {}
        self._read_errors()
        if learning:
            self.learn_columns()
            spec.learnt.curves = []
        self.names = [column.name for column in spec.columns]
        terms = [column.term for column in spec.columns]
        smooths = [smooth.label for smooth in spec.formula.smooths]
        self.terms = Terms(self.names, terms, {INTERCEPT}, smooths)
        parts = [column.parts or () for column in spec.columns]
        #: (columns, n).
        self.columns = spec.products(parts, self.values, self.nobs)
        for index in np.flatnonzero(~np.isfinite(self.columns.sum(axis=1))):
            require_finite(self.columns[index], spec.columns[index].term)
        self.offset = spec.offset(self.values, self.nobs) + self.argument_offset
        self._correlated = stated_correlations(settings.error_corr, error_labels(spec), sample)
        if learning:
            self._check()
        self.cautions = [*spec.formula.cautions, *spec.cautions, *sample.sampling.cautions()]

    @property
    def search_cautions(self) -> list[str]:
        """A caution if a search must ignore some error."""
        if not self._known_in_rows:
            return []
        return [
            f"The search among so many terms cannot correct the error in {listed(self._known_in_rows)}, and may miss "
            f"a term that it hides. Only the fit of those that pass is corrected, and the chance of being validated "
            f"is fitted to those alone. Use keep= for any term that guided that choice."
        ]

    def _read_errors(self) -> None:
        """Each is learnt as if it were the only one, which is close enough for a search."""
        response = self.spec.formula.response_declaration
        #: The labels of the errors that offer a search nothing to correct by.
        self._known_in_rows = [response.label] if response and response.truths else []
        for label, declared in self.spec.formula.declarations.items():
            variance = declared.stated_variance
            if variance is not None:
                column = self.values.get(declared.name)
                if isinstance(column, np.ndarray) and column.dtype == float:
                    self.values[label] = column
                    self._variances[label] = self._assumed_variance(label, variance)
                    continue
            alone = self.alone(label)
            self.values[label] = alone.values[label]
            self._known_in_rows += [error.label for error in alone.declared.known_in_rows if error.label == label]
            if not self.spec.columns:
                self.spec.learnt.factors.update(alone.spec.factors)
            for error in alone.errors.variables:
                if error.widens_readings and np.isfinite(error.variance):
                    self._variances[label] = error.additive_variances

    def _assumed_variance(self, label: str, stated: float) -> float:
        variance = self.assumed.get(label, stated)
        assert isinstance(variance, float)
        return variance

    def find(self, name: str | None, where: str) -> str:
        """The label of a declared variable."""
        formula = self.spec.formula
        labels = list(formula.declarations)
        if formula.response_declaration:
            labels.append(formula.response_declaration.label)
        if name is not None:
            return labels[find_label(name, labels, where)]
        if len(labels) != 1:
            raise MEVSError(f"{where} needs the name of a variable with error: {listed(labels) or 'there is none'}.")
        return labels[0]

    def alone(self, label: str) -> ModelData:
        """The data for a model of that one variable, or of none if it is the response."""
        spec = ModelSpec.blank(self.spec.formula.of_variable(label))
        learn_date_unit(spec, self.sample.values)
        uncorrelated = replace(self.settings, error_corr=None)
        sample = _with_used_columns(self.sample, spec.formula, uncorrelated)
        return ModelData(spec, sample, uncorrelated, self.assumed)

    def narrowed(self, terms: Collection[str]) -> ModelData:
        """The data for a model of only those terms."""
        return ModelData(*narrowed(self.spec, self.sample, self.settings, terms), self.assumed)

    def uncorrected(self) -> "Candidates":
        """The same columns, with their errors ignored."""
        data = copy.copy(self)
        data.settings = replace(self.settings, method=NAIVE)
        for derived in ("noise", "_noise_variances", "signal"):
            vars(data).pop(derived, None)
        return data

    def centred(self, columns: Array) -> Array:
        """Some columns (k, n), less their weighted means."""
        means = columns @ self.row_weights / self.nobs
        return columns - means[:, None]

    @cached_property
    def widths(self) -> Array:
        """The number of each term's columns."""
        return np.array([len(columns) for columns in self.terms.columns])

    @cached_property
    def term_of_column(self) -> Array:
        """The position of each column's term."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @cached_property
    def variances(self) -> Array:
        """The variance of each column; 0 if it is constant up to rounding."""
        variances = np.empty(len(self.columns))
        for part in chunks(len(variances), CHUNK // self.nobs):
            columns = self.columns[part]
            means = columns @ self.row_weights / self.nobs
            spreads = (columns - means[:, None]) ** 2 @ self.row_weights / self.nobs
            varies = spreads > checks.COLLINEAR * means**2
            variances[part] = spreads * varies
        return variances

    @cached_property
    def noise(self) -> sparse.csr_array:
        """The columns' error covariance. It is to first order in a true value, and averaged over the rows."""
        size = len(self.columns)
        columns_of = self._columns_by_error()
        within: list[_Entry] = []
        loadings: list[_Entry] = []
        for number, (label, columns) in enumerate(columns_of.items()):
            covariances, means = self._error_moments(label, columns)
            for (row, column), covariance in zip(product(columns, columns), covariances):
                within.append((row, column, covariance))
            for column, mean in zip(columns, means):
                loadings.append((column, number, mean))
        loading = _sparse(loadings, (size, len(columns_of)))
        between = loading @ self._correlations(list(columns_of)) @ loading.T
        return (_sparse(within, (size, size)) + between).tocsr()

    def _columns_by_error(self) -> dict[str, list[int]]:
        """For each variable with a classical error, the columns that involve it."""
        formula = self.spec.formula
        columns_of: dict[str, list[int]] = {}
        if self.settings.ignores_errors:
            return columns_of
        labels_of = {factor: formula.error_prone(node) for factor, node in formula.factors.items()}
        for index, column in enumerate(self.spec.columns):
            labels = {label for factor, _ in column.parts or () for label in labels_of[factor]}
            for label in labels:
                if label in self._variances:
                    columns_of.setdefault(label, []).append(index)
        return columns_of

    def _error_moments(self, label: str, columns: list[int]) -> tuple[list[float], list[float]]:
        """The covariance that one error gives its columns, flattened; and their mean response to one SD of it."""
        variance = self._variances[label]
        is_only_itself = len(columns) == 1 and self.names[columns[0]] == label
        if is_only_itself and isinstance(variance, float):
            return [variance], [variance**0.5]
        shares = self.row_weights / self.nobs
        moves = self._derivatives(label, columns) * np.sqrt(variance)
        covariance = (moves * shares) @ moves.T
        return covariance.ravel().tolist(), (moves @ shares).tolist()

    def _correlations(self, labels: list[str]) -> sparse.csr_array:
        """The correlations between the errors of those variables, with 0 on the diagonal."""
        stated = []
        for (first, second), by_row in self._correlated.items():
            if first in labels and second in labels:
                stated.append((labels.index(first), labels.index(second), by_row.mean()))
        half = _sparse(stated, (len(labels), len(labels)))
        return self.settings.error_cov.among(labels) + half + half.T

    def noise_among(self, columns: Array) -> Array:
        """The error covariance of the columns at those positions, as a dense matrix."""
        is_diagonal = self.noise.nnz == np.count_nonzero(self._noise_variances)
        if is_diagonal:
            return np.diag(self._noise_variances[columns])
        return self.noise[columns][:, columns].toarray()

    @cached_property
    def _noise_variances(self) -> Array:
        return self.noise.diagonal()

    def _derivatives(self, label: str, columns: list[int]) -> Array:
        parts = [self.spec.columns[index].parts or () for index in columns]
        observed = self.values[label]
        step = STEP * observed.std()
        # A copy of the values for each variable would take time that is quadratic in their number.
        moved = cast(Values, ChainMap({label: observed + step}, self.values))
        changes = self.spec.products(parts, moved, self.nobs) - self.columns[columns]
        changes /= step
        return np.nan_to_num(changes)

    @cached_property
    def signal(self) -> Array:
        """Each column's variance, less its error's."""
        return self.variances - self._noise_variances

    @cached_property
    def smooth_columns(self) -> Array:
        """Stand-ins for the smooths, at the observed values."""
        columns = [np.empty((0, self.nobs))]
        for term in self.spec.formula.smooths:
            z = self.spec.vector(term.variable, self.values, self.nobs, term.label)
            basis = z[None]
            if len(np.unique(z)) >= STAND_IN:
                basis = learn_spline(z, self.row_weights, STAND_IN)(z).T
            basis = np.vstack([basis, np.ones(self.nobs)])
            columns += [basis * multiplier for multiplier in self._multipliers(term.by)]
        return np.vstack(columns)

    def _multipliers(self, by: ast.expr | None) -> list[Array]:
        """What a smooth's ``by=`` multiplies it by: a number for each row, or an indicator for each level."""
        if by is None:
            return [np.ones(self.nobs)]
        values = np.asarray(self.spec.evaluate(by, self.values))
        if values.dtype == float:
            return [values]
        return [values == level for level in np.unique(values)]

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.spec, self.values, self.nobs)

    def parents_of(self, term: int) -> list[int]:
        """The terms that hierarchy keeps with that one."""
        label = self.terms.labels[term]
        if label in self.values or label == INTERCEPT:
            return []
        return self._hierarchy.parents_of(term)

    def _check(self) -> None:
        if not self.response.has_affine_score:
            raise MEVSError(
                f"{len(self.names)} coefficients are too many to fit at once, and a search among them needs a "
                f"Gaussian, logistic, log-linear Poisson or Cox model, not {self.family.name} with the "
                f"{self.family.link_name} link. Use fewer terms, or one of those: quasipoisson suits any positive "
                f"response."
            )
        constant = [self.names[j] for j in np.flatnonzero(self.variances == 0) if self.names[j] != INTERCEPT]
        if constant:
            raise MEVSError(f"These columns are constant in the rows used: {listed(constant)}. Remove them.")
        swamped = [self.names[j] for j in np.flatnonzero(self.signal <= 0) if self.names[j] in self._variances]
        if swamped:
            raise MEVSError(
                f"The error variance of {listed(swamped)} is at or above the observed variance, so the reliability "
                f"would be 0 or less. Check the sizes (error_cov= and var= are variances), or remove those columns."
            )


def _sparse(entries: list[_Entry], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def narrowed(
    spec: ModelSpec, sample: _Sample, settings: Settings, terms: Collection[str], learnt: Learnt | None = None
) -> tuple[ModelSpec, _Sample, Settings]:
    """The spec, sample and settings of a model of only those terms. ``learnt`` is what such a model learnt before."""
    narrow = spec.narrowed(set(terms), learnt)
    labels = error_labels(spec)
    kept = error_labels(narrow)

    def is_kept(name: str) -> bool:
        return labels[find_label(name, labels, "error_corr=")] in kept

    stated = settings.error_corr or {}
    correlations = {pair: value for pair, value in stated.items() if all(map(is_kept, pair))}
    settings = replace(settings, error_corr=correlations)
    if sample is not None:
        sample = _with_used_columns(sample, narrow.formula, settings)
    return narrow, sample, settings


def _with_used_columns(sample: Sample, formula: ParsedFormula, settings: Settings) -> Sample:
    return sample.with_only([*formula.columns(), *correlation_columns(settings.error_corr)])
