"""The data of a model with too many terms to fit at once. Nothing here has a row and a column for each term."""

import copy
from collections import ChainMap
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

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
from ..formula.parsed import ParsedFormula
from ..labels import find_label
from ..methods.table import NAIVE
from ..selection.terms import Terms
from ..smoothing.spline import learn_spline

#: The size of the unpenalised spline that stands in for a smooth.
STAND_IN = 5


class Candidates(Observations):
    """Every term's columns at the observed values, with the covariance that the errors give them."""

    def __init__(self, spec: ModelSpec, sample: Sample, settings: Settings, assumed: Assumed | None = None) -> None:
        super().__init__(spec, sample, settings)
        self.assumed, learning = assumed or {}, not spec.columns
        self.values = dict(sample.values)
        #: Of the classical errors, by row or for all rows.
        self._variances: dict[str, Array | float] = {}
        self._read_errors()
        if learning:
            self.learn_columns()
            spec.learnt.curves = []
        self.names = [column.name for column in spec.columns]
        self.terms = Terms(
            self.names, [c.term for c in spec.columns], {INTERCEPT}, [own.label for own in spec.formula.smooths]
        )
        self.columns = spec.products([column.parts or () for column in spec.columns], self.values, self.nobs)
        for index in np.flatnonzero(~np.isfinite(self.columns.sum(axis=1))):
            require_finite(self.columns[index], spec.columns[index].term)
        self.offset = spec.offset(self.values, self.nobs) + self.argument_offset
        self._correlated = stated_correlations(settings.error_corr, error_labels(spec), sample)
        if learning:
            self._check()
        self.cautions = [*spec.formula.cautions, *spec.cautions, *sample.sampling.cautions()]

    def _read_errors(self) -> None:
        """Each is learnt as if it were the only one, which is close enough for a search."""
        for label, declared in self.spec.formula.declarations.items():
            if (variance := declared.stated_variance) is not None:
                column = self.values.get(declared.name)
                if isinstance(column, np.ndarray) and column.dtype == float:
                    self.values[label], self._variances[label] = column, self._assumed_variance(label, variance)
                    continue
            own = self.alone(label)
            self.values[label] = own.values[label]
            if not self.spec.columns:
                self.spec.learnt.factors.update(own.spec.factors)
            for error in own.errors.variables:
                if error.widens_readings and np.isfinite(error.variance):
                    self._variances[label] = error.variances

    def _assumed_variance(self, label: str, stated: float) -> float:
        variance = self.assumed.get(label, stated)
        assert isinstance(variance, float)
        return variance

    def find(self, name: str | None, where: str) -> str:
        """The label of a declared variable."""
        formula = self.spec.formula
        labels = [*formula.declarations, *(own.label for own in [formula.response_declaration] if own)]
        if name is None and len(labels) != 1:
            raise MEVSError(f"{where} needs the name of a variable with error: {listed(labels) or 'there is none'}.")
        return labels[0 if name is None else find_label(name, labels, where)]

    def alone(self, label: str) -> ModelData:
        """The data for a model of that one variable, or of none if it is the response."""
        spec = ModelSpec.blank(self.spec.formula.of_variable(label))
        learn_date_unit(spec, self.sample.values)
        return ModelData(
            spec, *_cut_down(spec.formula, self.sample, replace(self.settings, error_corr=None)), self.assumed
        )

    def narrowed(self, terms: Collection[str]) -> ModelData:
        """The data for a model of only those terms."""
        return ModelData(*narrowed(self.spec, self.sample, self.settings, terms), self.assumed)

    def uncorrected(self) -> "Candidates":
        """The same columns, with their errors ignored."""
        data = copy.copy(self)
        data.settings = replace(self.settings, method=NAIVE)
        for derived in ("noise", "_own_noise", "signal"):
            vars(data).pop(derived, None)
        return data

    def centred(self, columns: Array) -> Array:
        return columns - (columns @ self.row_weights / self.nobs)[:, None]

    @cached_property
    def variances(self) -> Array:
        """Of each column; 0 if it is constant up to rounding."""
        found = np.empty(len(self.columns))
        for part in chunks(len(found), 100_000 // self.nobs):
            means = self.columns[part] @ self.row_weights / self.nobs
            own = (self.columns[part] - means[:, None]) ** 2 @ self.row_weights / self.nobs
            found[part] = own * (own > checks.COLLINEAR * means**2)
        return found

    @cached_property
    def noise(self) -> Any:
        """The columns' error covariance, sparse. It is to first order in a true value, and averaged over the rows."""
        spec, shares, size = self.spec, self.row_weights / self.nobs, len(self.columns)
        of_factor = {label: spec.formula.error_prone(node) for label, node in spec.formula.factors.items()}
        holding: dict[str, list[int]] = {}
        for index, column in enumerate(() if self.settings.ignores_errors else spec.columns):
            for label in {own for factor, _ in column.parts or () for own in of_factor[factor]}:
                if label in self._variances:
                    holding.setdefault(label, []).append(index)
        # Entries (row, column, value): each variable's own, and its columns' mean response to a standardised error.
        cells: list[tuple[int, int, float]] = []
        loadings: list[tuple[int, int, float]] = []
        for number, (label, own) in enumerate(holding.items()):
            variance = self._variances[label]
            if len(own) == 1 and self.names[own[0]] == label and isinstance(variance, float):
                block, means = [variance], [variance**0.5]
            else:
                moves = self._derivatives(label, own) * np.sqrt(variance)
                block, means = ((moves * shares) @ moves.T).ravel().tolist(), (moves @ shares).tolist()
            cells += [(*pair, value) for pair, value in zip(product(own, own), block)]
            loadings += [(index, number, mean) for index, mean in zip(own, means)]
        loading, labels = _sparse(loadings, (size, len(holding))), list(holding)
        stated = [
            (labels.index(a), labels.index(b), own.mean())
            for (a, b), own in self._correlated.items()
            if a in holding and b in holding
        ]
        half = _sparse(stated, (len(labels),) * 2)
        correlations = self.settings.error_cov.among(labels) + half + half.T
        return (_sparse(cells, (size, size)) + loading @ correlations @ loading.T).tocsr()

    def noise_among(self, columns: Array) -> Array:
        if self.noise.nnz == np.count_nonzero(self._own_noise):
            return np.diag(self._own_noise[columns])
        return self.noise[columns][:, columns].toarray()

    @cached_property
    def _own_noise(self) -> Array:
        return self.noise.diagonal()

    def _derivatives(self, label: str, columns: list[int]) -> Array:
        parts, observed = [self.spec.columns[index].parts or () for index in columns], self.values[label]
        step = 1e-4 * observed.std()
        moved: Any = ChainMap({label: observed + step}, self.values)
        return np.nan_to_num((self.spec.products(parts, moved, self.nobs) - self.columns[columns]) / step)

    @cached_property
    def signal(self) -> Array:
        """Each column's variance, less its error's."""
        return self.variances - self._own_noise

    @cached_property
    def smooth_columns(self) -> Array:
        """Stand-ins for the smooths, at the observed values."""
        columns = [np.empty((0, self.nobs))]
        for term in self.spec.formula.smooths:
            z = self.spec.vector(term.variable, self.values, self.nobs, term.label)
            basis = learn_spline(z, self.row_weights, STAND_IN)(z).T if len(np.unique(z)) >= STAND_IN else z[None]
            by = np.ones(self.nobs) if term.by is None else np.asarray(self.spec.evaluate(term.by, self.values))
            multipliers = [by] if by.dtype == float else [by == level for level in np.unique(by)]
            columns += [np.vstack([basis, np.ones(self.nobs)]) * multiplier for multiplier in multipliers]
        return np.vstack(columns)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.spec, self.values, self.nobs)

    def parents_of(self, term: int) -> list[int]:
        if (label := self.terms.labels[term]) in self.values or label == INTERCEPT:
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


def _sparse(entries: list[tuple[int, int, float]], shape: tuple[int, ...]) -> Any:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def narrowed(
    spec: ModelSpec, sample: Any, settings: Settings, terms: Collection[str], learnt: Learnt | None = None
) -> tuple[ModelSpec, Any, Settings]:
    """What makes a model of only those terms. ``learnt`` is what such a model has learnt before."""
    own = spec.narrowed(set(terms), learnt)
    labels, kept = error_labels(spec), error_labels(own)
    stated = {
        pair: value
        for pair, value in (settings.error_corr or {}).items()
        if all(labels[find_label(name, labels, "error_corr=")] in kept for name in pair)
    }
    return own, *_cut_down(own.formula, sample, replace(settings, error_corr=stated))


def _cut_down(formula: ParsedFormula, sample: Any, settings: Settings) -> tuple[Any, Settings]:
    """The sample, if there is one, with only the columns that are used."""
    used = [*formula.columns(), *correlation_columns(settings.error_corr)]
    return sample and sample.with_only(used), settings
