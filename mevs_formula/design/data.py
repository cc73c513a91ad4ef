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
from ..exceptions import MEVSError
from ..formula.frames import Values
from ..formula.syntax import names_in
from ..measurement.validation import strata_cautions
from ..scores.predictor import EVERY_ROW
from ..selection.terms import Terms
from ..smoothing.profile import KernelTerms
from . import checks
from .categories import column_at, learn_factors
from .conditioning import holds_strata
from .curves import curves_of, learn_curves
from .dependence import Dependence
from .hierarchy import Hierarchy
from .kernels import kernel_terms
from .layout import INTERCEPT, MAX_FITTED, refuse_oversize
from .matrices import Design
from .observations import Observations
from .readings import Assumed, check_rates, read_errors
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec, probe_rows, require_finite

if TYPE_CHECKING:
    from ..methods.method import Method

#: For each block that a combination of true levels changes: its position, which columns change, and by how much.
LevelChange = list[tuple[int, Array, Array]]
MANY_ERRORS, NEARLY_SINGULAR = 10, 0.1


def few_exact_columns(nobs: int) -> float:
    """Up to so many bias the usual corrected score by a small part of an SE, and it stays as other programs have it."""
    return max(np.sqrt(nobs) / 2, float(np.clip(nobs / 4, 2, 10)))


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
            refuse_oversize(self.nobs, len(spec.columns), Counter(c.term for c in spec.columns).most_common()[0][0])
        #: The variables that were moved to where the formula is defined.
        self.moved: list[str] = []
        self._move_into_domain()
        self.observed_design = self.design_at(self.values)
        self.offset = spec.offset(self.values, self.nobs) + self.argument_offset
        if learning:
            learn_curves(spec, self.values, self.like_true_values(), self.observed_design.matrices[0], self.row_weights)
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
        self.corrected_share = 0.0 if self.settings.ignores_errors else 1.0
        #: How the design's blocks differ at each combination of true levels, by the number of latent variables.
        self.level_changes: dict[int, list[LevelChange]] = {}

    def _observed_values(self) -> Values:
        values = dict(self.sample.values)
        for error in self.declared.continuous.variables:
            as_read = self.settings.ignores_errors and error.reading is not None
            values[error.label] = error.reading if as_read else error.observed
        for readings in self.study.factors:
            values[readings.label] = column_at(self.spec.factors[readings.label], readings.values[0, : self.nobs])
        return values

    @property
    def has_misclassification(self) -> bool:
        return bool(self.misclassified or self.response_rates)

    def partly_corrected(self, share: float) -> "ModelData":
        data = copy.copy(self)
        data.corrected_share = share
        return data

    def reweighted(self, factors: Array) -> "ModelData":
        """With the rows' weights multiplied by the ``factors``."""
        data = copy.copy(self)
        weights = self.row_weights * factors
        data.weights = data.row_weights = weights / weights.mean()
        return data

    def values_at_levels(self) -> Iterator[Values]:
        """The columns, at each combination of the misclassified covariates' levels. The last varies fastest."""
        for combination in product(*(range(len(own.levels)) for own in self.misclassified)):
            pairs = zip(self.misclassified, combination)
            yield self.values | {
                own.label: column_at(self.spec.factors[own.label], np.full(self.nobs, k)) for own, k in pairs
            }

    def with_values(self, values: Values) -> "ModelData":
        """For the design at other values of the exact columns."""
        data = copy.copy(self)
        for derived in ("design", "smooth_columns"):
            vars(data).pop(derived, None)
        data.values, data.observed_design = values, self.design_at(values)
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
        data.corrected_share = 0.0 if settings.ignores_errors else 1.0
        return data

    @property
    def asks_for_weighting(self) -> bool:
        """Whether the fit will weight the rows by their precision."""
        if self.settings.method is None:
            return self.error_bars is not None
        return self.settings.method.weights_rows

    def design_at(self, values: Values) -> Design:
        """The design with no variable treated as error-prone."""
        design = Design(self.spec, values, self.nobs, [])
        for index, column in zip(design.indices[0], design.matrices[0]):
            require_finite(column, self.spec.columns[index].term)
        return design

    @cached_property
    def design(self) -> Design:
        return Design(self.spec, self.values, self.nobs, self.latent, self.curves)

    def exact_smooth_columns(self, design: Design) -> Array:
        """Which of the ``smooth_columns`` involve none of the design's latent variables."""
        return ~np.isin(np.arange(len(self.names), self.size), np.concatenate(design.indices))

    def like_true_values(self) -> Values:
        """The columns, with each reading drawn in to the spread of its true value."""
        values = dict(self.values)
        for error in self.errors.variables:
            w, share = values[error.label], error.variance * error.unreliability(self.row_weights)
            values[error.label] = w.mean() + (w - w.mean()) * np.sqrt(1 - share) if 0 < share < 1 else w
        return values

    @cached_property
    def smooth_columns(self) -> Array:
        """The columns of the curves' constants, lines and splines, in the order of their coefficients."""
        columns = [np.empty((0, self.nobs))]
        for curve, (z, multiplier) in zip(self.curves, self.curve_inputs):
            shape = curve.global_columns(z) if curve.is_kernel else curve.columns(z)
            columns.append(shape.T * multiplier)
        return np.vstack(columns)

    @property
    def start(self) -> Array:
        """Starting values of the parameters of the nonlinear part of the mean."""
        return np.array([self.settings.start[c.name] for c in self.spec.columns if c.parts is None])

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence(self.design, self.design.predictor(self.start), self.errors)

    @cached_property
    def kernel_terms(self) -> KernelTerms | None:
        return kernel_terms(self.curves, self.curve_inputs, self.response, self.family, self.row_weights)

    def terms(self, hierarchy: bool) -> Terms:
        formula, of_each = self.spec.formula, [column.term for column in self.spec.columns]
        unpenalised = set(of_each) - set(formula.nonlinear.droppable) if formula.nonlinear else {INTERCEPT}
        terms = Terms(self.names, of_each, unpenalised, [smooth.label for smooth in formula.smooths])
        if not hierarchy or formula.nonlinear:
            return terms
        found = Hierarchy(self.spec, self.values, self.nobs)
        return replace(terms, parents=found.parents, centring=found.centring(self.observed_design.matrices[0].T))

    def at_means(self, kept: Array) -> Array:
        """The matrix that gives another selection's coefficients the meaning of the ``kept`` ones."""
        if kept.all() or self.spec.formula.nonlinear:
            return np.eye(len(kept))
        return Hierarchy(self.spec, self.values, self.nobs).at_means(self.observed_design.matrices[0].T, kept)

    @property
    def linear_names(self) -> list[str]:
        """Of the columns in ``observed_design.matrices[0]``: all but the parameters of a nonlinear mean."""
        return [self.names[index] for index in self.observed_design.indices[0]]

    @property
    def parameter_names(self) -> list[str]:
        """Of all the mean's parameters. Those of a curve bear its label."""
        names = dict(enumerate(self.names))
        names |= {index: curve.label for curve in self.curves for index in curve.indices}
        return [names[index] for index in range(self.size)]

    @cached_property
    def lone_support(self) -> list[str]:
        return checks.lone_support(self.observed_design.matrices[0], self.linear_names, self.sample.sampling)

    def _move_into_domain(self) -> None:
        """Error can take w where log(w) is undefined. Starting and fitted values then use a w that is not."""
        design = Design(self.spec, self.values, self.nobs, self.latent)
        if not self.latent:
            return
        undefined = np.zeros((len(self.latent), self.nobs), dtype=bool)
        for block, h in enumerate(design.functions_at(design.observed(), EVERY_ROW)):
            undefined[design.variables(block)] |= ~np.isfinite(h[:, 0])
        for node in (term.variable for term in self.spec.formula.smooths):
            if used := [j for j, label in enumerate(self.latent) if label in names_in(node)]:
                undefined[used] |= ~np.isfinite(self.spec.evaluate.numbers(node, self.values, "s()").ravel())
        if design.remainder:
            used = [j for j, label in enumerate(self.latent) if label in names_in(design.remainder)]
            undefined[used] |= ~np.isfinite(design.remainder_at(design.observed(), EVERY_ROW, self.start)[:, 0])
        for variable, outside, sd in zip(self.errors.variables, undefined, self.errors.sd):
            if outside.any() and outside.mean() < 0.5:
                edge = np.clip(variable.observed, *np.quantile(variable.observed[~outside], [0.01, 0.99]))
                outside &= np.abs(edge - variable.observed) < 8 * sd
                self.values[variable.label] = np.where(outside, edge, variable.observed)
                self.moved.append(variable.label)
                self.cautions.append(
                    f"The formula is undefined at the observed {variable.label} of {outside.sum()} rows. A consistent "
                    f"score uses them as they are. The fit uses the nearest value at which it is defined wherever a "
                    f"reading stands for the true value: in fitted values, the deviance and the approximate methods."
                )

    def _check(self) -> None:
        design, size = self.observed_design, self.size
        if not (size or self.curves or self.spec.formula.left.absorbs_constant):
            raise MEVSError("The formula has no terms to estimate. Add one, or keep the intercept.")
        if self.nobs <= size + bool(self.curves):
            dropped = f", after {self.sample.dropped} were dropped as incomplete" * bool(self.sample.dropped)
            raise MEVSError(
                f"Too few rows: {self.nobs} for {size} coefficients{dropped}. Use fewer terms or more data."
            )
        if design.remainder:
            at_start = design.remainder_at(design.observed(), EVERY_ROW, self.start)
            require_finite(at_start, "The nonlinear mean, at the values in start=,")
            rows = probe_rows(self.nobs)
            alone = design.remainder_at(design.observed()[:, rows], rows, self.start)
            if not np.allclose(alone, at_start[rows], 1e-9, 0):
                raise MEVSError("The nonlinear mean depends on other rows. Compute that part as a column first.")
        checks.refuse_terms_inside_smooths(self.spec, design, self.curves, self.curve_inputs)
        self.response.check_design(self)
        self.cautions += self.sample.sampling.cautions()
        for variable in self.declared.continuous.variables:
            self.cautions += [*variable.cautions, *checks.outlier_cautions(variable, self.sample.index)]
        if self.error_bars and self.misclassified:
            raise MEVSError(
                f"The error bars of {self.error_bars.label} cannot be used beside a misclassified covariate. Write "
                f"the response bare, which stays consistent; weights= favours precise rows."
            )
        if self.error_bars and self.family.kind != "gaussian":
            raise MEVSError(
                f"sd= and var= of {self.error_bars.label} are for a Gaussian response. The {self.family.name} "
                f"family has its own variance; write the response bare."
            )
        if self.latent:
            self._check_error_sizes()
        if self.response.strata and not holds_strata(self.response, self.study):
            self.cautions += strata_cautions(self.study, self.response.strata.numbers)

    def _check_error_sizes(self) -> None:
        exact = [self.design.matrices[0], self.smooth_columns[self.exact_smooth_columns(self.design)]]
        weights = self.weights * (self.errors.precision() if self.asks_for_weighting else 1.0)
        weights = weights / weights.mean()
        formula = self.spec.formula
        has_constant = bool(
            formula.left.absorbs_constant or self.spec.learnt.has_constant is not False or formula.nonlinear
        )
        strata = self.response.strata if self.settings.conventions.conditions_on_everything else None
        total, left = checks.reading_covariances(self.errors.observed, exact, weights, has_constant, strata)
        if len(absorbing := self.absorbing_columns(np.ones(len(self.names), dtype=bool))):
            left = left / max(1 - len(absorbing) / self.readings_count, 1 / self.nobs)
        self.cautions += self.errors.check(total, left, weights)
        if len(self.latent) >= MANY_ERRORS:
            self.nearly_singular = self.errors.least_reliability(left, weights) < NEARLY_SINGULAR

    @property
    def readings_count(self) -> int:
        """The rows, with copies of one reading counted once."""
        units = self.errors.units
        return self.nobs if units is None else int(units.max()) + 1

    def absorbing_columns(self, kept: Array) -> Array:
        """The ``kept`` exact columns' positions, if they are enough to absorb a share of the error that matters."""
        if not (self.latent and self.settings.conventions.allows_for_leverage):
            return np.zeros(0, dtype=int)
        exact = self.design.indices[0][kept[self.design.indices[0]]]
        return exact if len(exact) > few_exact_columns(self.readings_count) else exact[:0]
