"""Everything that one fit needs, as arrays, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..families.family import Family
from ..formula.design import Design
from ..formula.frames import Values
from ..formula.hierarchy import Hierarchy
from ..formula.measurements import read_errors
from ..formula.recipe import Recipe, probe_rows, require_finite
from ..formula.response import read_response
from ..formula.sample import Sample
from ..formula.smooths import curves_of, learn_curves
from ..formula.syntax import names_in
from ..measurement.errors import Errors
from ..scores.predictor import EVERY_ROW
from . import checks

APPROXIMATE = ("naive", "calibration", "simex")
METHODS = ("auto", "corrected", "conditional", "efficient", *APPROXIMATE)


@dataclass(frozen=True)
class Settings:
    family: Family
    method: str
    error_corr: Any
    start: dict[str, float]
    working_density: Any
    #: Set on a model saved by release 0.1.0, which keeps that release's choices.
    legacy: bool = False


class Problem:
    """A blank ``recipe`` learns from the sample. ``variances`` replaces the size of the errors it names."""

    def __init__(
        self, recipe: Recipe, sample: Sample, settings: Settings, variances: Mapping[str, float] | None = None
    ) -> None:
        self.recipe, self.sample, self.settings = recipe, sample, settings
        self.family, self.nobs = settings.family, sample.nobs
        self.response = read_response(recipe, sample, self.family)
        self.family.check_response(self.response.y, self.response.trials, self.response.name)
        self.case_weights = given = None if self.response.took_weights else sample.weights
        #: Case weights with mean 1: one for each row, and the same cut to length 1 if there are none.
        self.row_weights = np.ones(self.nobs) if given is None else given / given.mean()
        self.weights = self.row_weights[: 1 if given is None else None]
        self.cautions: list[str] = []
        self.declared = _with_variances(
            read_errors(recipe, sample, self.row_weights, settings.error_corr), variances or {}
        )
        has_error = [v.instruments is not None or (v.variance * v.multipliers).any() for v in self.declared.variables]
        #: The declared errors that are not zero.
        self.errors = self.declared.subset([j for j, flag in enumerate(has_error) if flag])
        self.latent = [variable.label for variable in self.errors.variables]

        #: The columns, with each me() variable at its observed value.
        self.values: Values = sample.values | {v.label: v.observed for v in self.declared.variables}
        learning = "curves" not in recipe.learnt
        if learning:
            recipe.learn(self.values, self.nobs)
        #: The variables that were moved to where the formula is defined.
        self.moved: list[str] = []
        self._move_into_domain()
        self.observed_design = self.design_at(self.values)
        self.side_offset = 0.0 if sample.offset is None else sample.offset
        self.offset = recipe.offset(self.values, self.nobs) + self.side_offset
        if learning:
            learn_curves(recipe, self.values, self.observed_design.matrices[0], self.row_weights)
        self.curves = curves_of(recipe)
        self.curve_inputs = [curve.inputs(recipe, self.values, self.nobs) for curve in self.curves]
        self.names = [column.name for column in recipe.columns]
        self._check()
        self.cautions = list(dict.fromkeys([*recipe.spec.cautions, *recipe.cautions, *self.cautions]))

    def design_at(self, values: Values) -> Design:
        """The design with no variable treated as error-prone."""
        design = Design(self.recipe, values, self.nobs, [])
        for index, column in zip(design.indices[0], design.matrices[0]):
            require_finite(column, self.recipe.columns[index].term)
        return design

    @cached_property
    def design(self) -> Design:
        return Design(self.recipe, self.values, self.nobs, self.latent)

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
        return np.array([self.settings.start[c.name] for c in self.recipe.columns if c.parts is None])

    def at_means(self, kept: Array) -> Array:
        """The matrix that gives another selection's coefficients the meaning of the ``kept`` ones."""
        if kept.all() or self.recipe.spec.nonlinear:
            return np.eye(len(kept))
        return Hierarchy(self.recipe, self.values, self.nobs).at_means(self.observed_design.matrices[0].T, kept)

    @cached_property
    def lone_support(self) -> list[str]:
        design = self.observed_design
        return checks.lone_support(design.matrices[0], [self.names[i] for i in design.indices[0]], self.sample.clusters)

    def _move_into_domain(self) -> None:
        """Error can take w where log(w) is undefined. Starting and fitted values then use a w that is not."""
        design = Design(self.recipe, self.values, self.nobs, self.latent)
        if not self.latent or self.settings.method == "simex":
            return
        undefined = np.zeros((len(self.latent), self.nobs), dtype=bool)
        for block, h in enumerate(design.functions_at(design.observed(), EVERY_ROW)):
            undefined[design.variables(block)] |= ~np.isfinite(h[:, 0])
        if design.remainder:
            used = [j for j, label in enumerate(self.latent) if label in names_in(design.remainder)]
            undefined[used] |= ~np.isfinite(design.remainder_at(design.observed(), EVERY_ROW, self.start)[:, 0])
        for variable, outside, sd in zip(self.errors.variables, undefined, self.errors.sd):
            if outside.any() and outside.mean() < 0.5:
                edge = np.clip(variable.observed, *np.quantile(variable.observed[~outside], [0.01, 0.99]))
                outside &= np.abs(edge - variable.observed) < 8 * sd
                self.values[variable.label] = np.where(outside, edge, variable.observed)
                self.moved.append(variable.label)
                users = "The correction uses them as they are; fitted values, the deviance and naive_params use"
                self.cautions.append(
                    f"The formula is undefined at the observed {variable.label} of {outside.sum()} rows. "
                    f"{'The fit uses' if self.settings.method in APPROXIMATE else users} the nearest value at which "
                    f"it is defined."
                )

    def _check(self) -> None:
        design = self.observed_design
        size = len(self.names) + len(self.smooth_columns)
        if not size and not self.curves:
            raise MEVSError("The formula has no terms to estimate. Keep the intercept or add a term.")
        if self.nobs <= size + bool(self.curves):
            raise MEVSError(f"Too few rows: {self.nobs} for {size} coefficients. Use fewer terms or more data.")
        if design.remainder:
            at_start = design.remainder_at(design.observed(), EVERY_ROW, self.start)
            require_finite(at_start, "The nonlinear mean, at the values in start=,")
            rows = probe_rows(self.nobs)
            alone = design.remainder_at(design.observed()[:, rows], rows, self.start)
            if not np.allclose(alone, at_start[rows], 1e-9, 0):
                raise MEVSError("The nonlinear mean depends on other rows. Compute that part as a column first.")
        checks.refuse_terms_inside_smooths(self.recipe, design, self.curves, self.curve_inputs)
        names = [self.names[i] for i in design.indices[0]]
        checks.refuse_collinear(design.matrices[0], names, self.curves, self.curve_inputs)
        self.cautions += checks.cluster_cautions(self.sample.clusters)
        for variable in self.declared.variables:
            self.cautions += variable.cautions
        if self.latent:
            exact = [self.design.matrices[0], self.smooth_columns]
            self.cautions += checks.check_error_sizes(self.errors, exact, self.weights)
        if self.settings.method in APPROXIMATE[1:] and any(v.instruments is not None for v in self.errors.variables):
            raise MEVSError(f'method="{self.settings.method}" needs the error\'s size, not instrument=. Give var=.')


def _with_variances(errors: Errors, variances: Mapping[str, float]) -> Errors:
    assumed: dict[str, Any] = {"source": "assumed", "influence": None, "instruments": None}
    variables = [
        replace(v, variance=variances[v.label], **assumed) if v.label in variances else v for v in errors.variables
    ]
    return replace(errors, variables=variables)
