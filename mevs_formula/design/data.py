"""A model's data, as checked arrays."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from ..formula.frames import Values
from ..offers import Offer
from ..selection.terms import Terms
from ..smoothing.profile import KernelTerms
from . import checks, data_checks
from .categories import column_at, learn_factors
from .curves import curves_of
from .dependence import Dependence
from .domain import moved_into_domain
from .hierarchy import Hierarchy
from .kernels import kernel_terms
from .layout import INTERCEPT, MAX_FITTED, refuse_oversize
from .matrices import Design
from .observations import CROWDED_TERMS, Observations
from .readings import Assumed, check_rates, read_errors
from .sample import Sample
from .settings import Settings
from .smooths import learn_curves
from .spec import ModelSpec, require_finite

if TYPE_CHECKING:
    from ..methods.method import Method

#: For each block that a combination of true levels changes: its position, which columns change, and by how much.
LevelChange = list[tuple[int, Array, Array]]
#: So many errors can together leave some combination of the true values little variance, though no one of them does.
MANY_ERRORS = 10
#: If some combination of the readings has a reliability below this, a fit of them all is unsteady.
NEARLY_SINGULAR = 0.1
#: So many exact columns count as few, however small sqrt(n) is, unless they have fewer rows each than the second.
FEW_COLUMNS = 10
ROWS_FOR_A_COLUMN = 4
#: An intercept and one covariate always count as few.
ALWAYS_FEW_COLUMNS = 2


def few_exact_columns(nobs: int) -> float:
    """The most exact columns for which the corrected score makes no allowance.

    They bias it by a small part of an SE, and it stays as other programs have it.
    """
    in_small_samples = np.clip(nobs / ROWS_FOR_A_COLUMN, ALWAYS_FEW_COLUMNS, FEW_COLUMNS)
    return max(np.sqrt(nobs) / 2, float(in_small_samples))


def _corrected_share(settings: Settings) -> float:
    return 0.0 if settings.ignores_errors else 1.0


class ModelData(Observations):
    """Everything that one fit needs: the response, weights, errors, design and curves, checked.

    A blank ``spec`` learns from the sample. ``assumed`` replaces the variance, or the rates, of the errors it names.
    """

    #: Whether many errors together leave some combination of the true values hardly any variance.
    nearly_singular = False

    def __init__(self, spec: ModelSpec, sample: Sample, settings: Settings, assumed: Assumed | None = None) -> None:
        super().__init__(spec, sample, settings)
        self.assumed = assumed or {}
        learning = not spec.learnt.is_complete
        if learning:
            learn_factors(spec, sample)
        self._read_errors()
        self.values = self._observed_values()
        if learning and not spec.columns:
            self.learn_columns()
        if len(spec.columns) > MAX_FITTED:
            widths = Counter(column.term for column in spec.columns)
            widest, _ = widths.most_common()[0]
            refuse_oversize(self.nobs, len(spec.columns), widest)

        #: The variables that were moved to where the formula is defined.
        self.moved: list[str] = []
        self._move_into_domain()
        self.observed_design = self.design_at(self.values)
        self.offset = spec.offset(self.values, self.nobs) + self.argument_offset

        if learning:
            parametric = self.observed_design.matrices[0]
            learn_curves(spec, self.values, self.like_true_values(), parametric, self.row_weights)
        self.curves = curves_of(spec)
        self.curve_inputs = [curve.inputs(spec, self.values, self.nobs) for curve in self.curves]
        self.names = [column.name for column in spec.columns]
        #: How many parameters belong to the mean: the coefficients, then the curves' constants, lines and splines.
        self.size = len(self.names) + len(self.smooth_columns)
        self._check()
        self.cautions = list(dict.fromkeys([*spec.formula.cautions, *spec.cautions, *self.cautions]))

    def _read_errors(self) -> None:
        self.study, self.declared = read_errors(self.spec, self.sample, self.settings, self.response, self.assumed)
        self.cautions += check_rates(self.declared, self.row_weights)
        # The errors that are not zero, by their roles.
        nonzero = self.declared.nonzero
        self.errors = nonzero.continuous
        self.misclassified = nonzero.factors
        self.error_bars = nonzero.error_bars
        self.response_rates = nonzero.response_rates
        #: The labels of ``errors``.
        self.latent = self.errors.labels
        #: How much of the misclassification is corrected. Less than all is a step on the way, or the naive fit.
        self.corrected_share = _corrected_share(self.settings)
        #: How the design's blocks differ at each combination of true levels, by the number of latent variables.
        self.level_changes: dict[int, list[LevelChange]] = {}

    def _observed_values(self) -> Values:
        values = dict(self.sample.values)
        for error in self.declared.continuous.variables:
            if self.settings.ignores_errors and error.reading is not None:
                values[error.label] = error.reading
            else:
                values[error.label] = error.observed
        for readings in self.study.factors:
            codes = readings.values[0, : self.nobs]
            values[readings.label] = column_at(self.spec.factors[readings.label], codes)
        return values

    @property
    def has_misclassification(self) -> bool:
        """Whether a covariate or the response is misclassified."""
        return bool(self.misclassified or self.response_rates)

    def partly_corrected(self, share: float) -> "ModelData":
        """A copy in which only that share of the misclassification is corrected."""
        data = copy.copy(self)
        data.corrected_share = share
        return data

    def reweighted(self, factors: Array) -> "ModelData":
        """A copy with the rows' weights multiplied by the ``factors``, (n,)."""
        data = copy.copy(self)
        weights = self.row_weights * factors
        data.weights = data.row_weights = weights / weights.mean()
        return data

    def values_at_levels(self) -> Iterator[Values]:
        """The columns, at each combination of the misclassified covariates' levels. The last varies fastest."""
        codes = [range(len(error.levels)) for error in self.misclassified]
        for combination in product(*codes):
            values = dict(self.values)
            for error, code in zip(self.misclassified, combination):
                values[error.label] = column_at(self.spec.factors[error.label], np.full(self.nobs, code))
            yield values

    def with_values(self, values: Values) -> "ModelData":
        """A copy whose design is at other values of the exact columns."""
        data = copy.copy(self)
        for derived in ("design", "smooth_columns"):
            vars(data).pop(derived, None)
        data.values = values
        data.observed_design = self.design_at(values)
        data.curve_inputs = [curve.inputs(self.spec, values, self.nobs) for curve in self.curves]
        return data

    def for_method(self, method: "Method | None") -> "ModelData":
        """The same data for another method, which may take validated rows otherwise."""
        settings = replace(self.settings, method=method)
        validated = any("truth" in readings.arguments for readings in self.study.variables)
        rescaled = any(error.reading is not None for error in self.declared.continuous.variables)
        if (validated or rescaled) and method is not self.settings.method:
            return ModelData(self.spec, self.sample, settings, self.assumed)
        data = copy.copy(self)
        data.settings = settings
        data.corrected_share = _corrected_share(settings)
        return data

    @property
    def may_fail_by_crowding(self) -> bool:
        """Whether a failure of the full fit may come from few rows for each column, or from many errors."""
        has_many_errors = self.can_be_crowded and len(self.latent) >= CROWDED_TERMS
        return has_many_errors or self.is_crowded(self.size)

    @property
    def asks_for_weighting(self) -> bool:
        """Whether the fit will weight the rows by their precision."""
        method = self.settings.method
        offers = self.response.OFFERS
        if Offer.LIKELIHOOD in offers and Offer.CLOSED_FORMS not in offers:
            # It is corrected by its likelihood, in which a noisy row counts for little.
            return method is None or Offer.POSTERIOR in method.allows
        if method is None:
            return self.error_bars is not None
        return method.weights_rows

    def design_at(self, values: Values) -> Design:
        """The design with no variable treated as error-prone."""
        design = Design(self.spec, values, self.nobs, [])
        for index, column in zip(design.indices[0], design.matrices[0]):
            require_finite(column, self.spec.columns[index].term)
        return design

    @cached_property
    def design(self) -> Design:
        """The design as a function of the true values of the variables that have error."""
        return Design(self.spec, self.values, self.nobs, self.latent, self.curves)

    def exact_smooth_columns(self, design: Design) -> Array:
        """A mask of the ``smooth_columns`` that involve none of the design's latent variables."""
        positions = np.arange(len(self.names), self.size)
        return ~np.isin(positions, np.concatenate(design.indices))

    def like_true_values(self) -> Values:
        """The columns, with each reading drawn in to the spread of its true value."""
        values = dict(self.values)
        for error in self.errors.variables:
            error_share = error.variance * error.unreliability(self.row_weights)
            if 0 < error_share < 1:
                w = values[error.label]
                values[error.label] = w.mean() + (w - w.mean()) * np.sqrt(1 - error_share)
        return values

    @cached_property
    def smooth_columns(self) -> Array:
        """The columns of the curves' constants, lines and splines, (columns, n), in their coefficients' order."""
        return self._curve_columns(self.curve_inputs)

    def smooth_columns_of(self, design: Design) -> Array:
        """The ``smooth_columns`` at the design's values, which may stand in the place of the readings."""
        if design.values is self.values or not self.design.curve_functions:
            return self.smooth_columns
        return self._curve_columns([curve.inputs(self.spec, design.values, self.nobs) for curve in self.curves])

    def _curve_columns(self, inputs: list[tuple[Array, Array]]) -> Array:
        columns = [np.empty((0, self.nobs))]
        for curve, (z, multiplier) in zip(self.curves, inputs):
            if curve.is_kernel:
                shape = curve.global_columns(z)
            else:
                shape = curve.columns(z)
            columns.append(shape.T * multiplier)
        return np.vstack(columns)

    @property
    def start(self) -> Array:
        """Starting values of the parameters of the nonlinear part of the mean."""
        return np.array([self.settings.start[c.name] for c in self.spec.columns if c.parts is None])

    @cached_property
    def dependence(self) -> Dependence:
        """How the predictor depends on the true values."""
        return Dependence(self.design, self.design.predictor(self.start), self.errors)

    @cached_property
    def kernel_terms(self) -> KernelTerms | None:
        """The kernel curves, if there are any, set up for the profile estimator."""
        return kernel_terms(self.curves, self.curve_inputs, self.response, self.family, self.row_weights)

    def terms(self, hierarchy: bool) -> Terms:
        """The terms among which to select; with ``hierarchy``, also their parents and their centring."""
        formula = self.spec.formula
        column_terms = [column.term for column in self.spec.columns]
        unpenalised = {INTERCEPT}
        if formula.nonlinear:
            unpenalised = set(column_terms) - set(formula.nonlinear.droppable)
        smooths = [smooth.label for smooth in formula.smooths]
        terms = Terms(self.names, column_terms, unpenalised, smooths)
        if not hierarchy or formula.nonlinear:
            return terms
        monomials = Hierarchy(self.spec, self.values, self.nobs)
        exog = self.observed_design.matrices[0].T
        return replace(terms, parents=monomials.parents, centring=monomials.centring(exog))

    def at_means(self, kept: Array) -> Array:
        """The matrix that gives another selection's coefficients the meaning of the ``kept`` ones."""
        if kept.all() or self.spec.formula.nonlinear:
            return np.eye(len(kept))
        exog = self.observed_design.matrices[0].T
        return Hierarchy(self.spec, self.values, self.nobs).at_means(exog, kept)

    @property
    def linear_names(self) -> list[str]:
        """The names of the columns in ``observed_design.matrices[0]``: all but the parameters of a nonlinear mean."""
        return [self.names[index] for index in self.observed_design.indices[0]]

    @property
    def parameter_names(self) -> list[str]:
        """The names of all the mean's parameters. Those of a curve bear its label."""
        names = dict(enumerate(self.names))
        names |= {index: curve.label for curve in self.curves for index in curve.indices}
        return [names[index] for index in range(self.size)]

    @cached_property
    def lone_support(self) -> list[str]:
        """A caution if one row or cluster alone decides some combination of the coefficients."""
        return checks.lone_support(self.observed_design.matrices[0], self.linear_names, self.sample.sampling)

    def _move_into_domain(self) -> None:
        """Error can take w where log(w) is undefined. Starting and fitted values then use a w that is not."""
        if not self.latent:
            return
        design = Design(self.spec, self.values, self.nobs, self.latent)
        for readings in moved_into_domain(design, self.errors, self.start):
            self.values[readings.label] = readings.values
            self.moved.append(readings.label)
            self.cautions.append(readings.caution)

    def _check(self) -> None:
        data_checks.check_terms(self)
        self.cautions += self.sample.sampling.cautions()
        self.cautions += data_checks.finite_population_cautions(self)
        self.cautions += data_checks.reading_cautions(self)
        data_checks.check_error_bars(self)
        if self.latent:
            self._check_error_sizes()
        self.cautions += data_checks.unheld_strata_cautions(self)

    def _check_error_sizes(self) -> None:
        weights = data_checks.fitting_weights(self)
        total, residual = data_checks.reading_covariances(self, weights)
        self.cautions += self.errors.check(total, residual, weights)
        if len(self.latent) >= MANY_ERRORS:
            self.nearly_singular = self.errors.least_reliability(residual, weights) < NEARLY_SINGULAR

    @property
    def readings_count(self) -> int:
        """The rows, with copies of one reading counted once."""
        units = self.errors.units
        if units is None:
            return self.nobs
        return int(units.max()) + 1

    def absorbing_columns(self, kept: Array) -> Array:
        """The ``kept`` exact columns' positions, if they are enough to absorb a share of the error that matters."""
        if self.latent and self.settings.conventions.allows_for_leverage:
            exact = self.design.indices[0]
            kept_exact = exact[kept[exact]]
            if len(kept_exact) > few_exact_columns(self.readings_count):
                return kept_exact
        return np.zeros(0, dtype=int)
