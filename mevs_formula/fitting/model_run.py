"""One call of ``fit`` on a formula model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..estimation.estimator import Estimator, dispersion_of
from ..exceptions import MEVSError
from ..formula.hierarchy import Hierarchy
from ..selection.coordinates import Grouping
from ..selection.options import Options
from ..selection.sandwich import Influence
from ..selection.selector import Estimate
from ..smoothing.kernel import KernelGrid
from ..smoothing.testing import no_effect_test
from .record import Record
from .run import Run


class ModelRun(Run):
    def __init__(self, estimator: Estimator, options: Options, tick: Callable[[], None] = lambda: None) -> None:
        self.estimator, self.problem, self.method = estimator, estimator.problem, estimator.method
        if self.method == "simex" and options.penalty:
            raise MEVSError(
                "Selection is not defined for SIMEX, which has no estimating equations to penalise. "
                'Call fit(penalty=None), or select with method="auto".'
            )
        self.fit = estimator.fit(options.seed, tick)
        terms = [column.term for column in self.problem.recipe.columns]
        super().__init__(self.fit, self.problem.names, terms, options, tick)

    def penalised_by_default(self, term: str) -> bool:
        nonlinear = self.problem.recipe.spec.nonlinear
        return term in nonlinear.droppable if nonlinear else term != "Intercept"

    def never_penalised(self) -> Sequence[str]:
        return [smooth.label for smooth in self.problem.recipe.spec.smooths]

    def grouping(self, weights: Array) -> Grouping:
        problem, grouping = self.problem, super().grouping(weights)
        if weights.any() and self._fits_exactly():
            raise MEVSError("The model fits the response exactly, so terms cannot be ranked. Use penalty=None.")
        if not self.options.hierarchy or problem.recipe.spec.nonlinear:
            return grouping
        hierarchy = Hierarchy(problem.recipe, problem.values, problem.nobs)
        centring = hierarchy.centring(problem.observed_design.matrices[0].T)
        return replace(grouping, parents=hierarchy.parents, centring=centring)

    def _fits_exactly(self) -> bool:
        response = self.problem.response
        y, eta = response.y / np.maximum(response.trials, 1), self.fit.eta(self.fit.coefficients(self.fit.root.params))
        return bool(np.abs(y - self.problem.family.mean(eta)).max() <= 1e-10 * np.abs(y).max())

    @np.errstate(all="ignore")
    def record(self, estimate: Estimate, df: float, chosen_by: str) -> Record:
        record, problem, fit = super().record(estimate, df, chosen_by), self.problem, self.fit
        response, sample = problem.response, problem.sample
        fitted = problem.family.mean(fit.eta(record.coefs))
        cautions = problem.cautions + fit.cautions + record.cautions
        if not fit.solved.settled:
            cautions.append("The splines' smoothness did not settle; the last value was used. Try a smaller k=.")
        dispersion, notes = dispersion_of(fit, estimate.params, record.coefs, df), self._notes()
        if dispersion == 0 and self.method == "corrected":
            notes.append("The error accounts for all the scatter about the fit, so the dispersion is estimated as 0.")
        return replace(
            record,
            cautions=cautions,
            about={
                "formula": problem.recipe.spec.formula,
                "family": problem.family.name,
                "link": problem.family.link_name,
                "response": response.name,
                "modelled": response.modelled,
                "dropped": sample.dropped,
                "weighted": problem.case_weights is not None,
            },
            notes=notes,
            errors=self._errors(),
            smooths=self._smooths(estimate, record),
            deviance=fit.deviance(
                estimate.params,
                record.coefs,
                problem.row_weights if problem.case_weights is None else problem.case_weights,
            ),
            dispersion=dispersion,
            fitted=fitted,
            residuals=response.y / np.maximum(response.trials, 1) - fitted,
        )

    def _notes(self) -> list[str]:
        problem, notes = self.problem, []
        if self.fit.profile and (windows := self.fit.profile.windows).widened:
            notes.append(
                f"{windows.widened} of {len(windows.half_widths)} kernel windows held too few rows or events and "
                f"were widened."
            )
        notes += [
            f"The model has no intercept, so {curve.label} is not centred and carries the constant."
            for curve in problem.curves
            if len(curve.constant) and not curve.term.by
        ]
        notes += dict.fromkeys(
            f"by= is an ordered factor, so {curve.term.label} gives each later level's difference from the first, "
            f"as in mgcv. The first level has no curve of its own there."
            for curve in problem.curves
            if curve.by_coding and curve.by_coding.get("ordered")
        )
        if problem.response.took_weights:
            notes.append("The response is a proportion, and weights= are its numbers of trials.")
        if problem.family.kind == "negativebinomial" and not problem.family.estimates_alpha:
            notes.append('alpha is held at the family\'s value; family="negativebinomial" estimates it.')
        if any(variable.law.name == "empirical" for variable in problem.errors.variables):
            notes.append("SEs take the shape of the empirical error law as known; bootstrap() does not.")
        return notes

    def _errors(self) -> list[dict[str, Any]]:
        weights, rows = self.problem.row_weights, []
        for variable in self.problem.declared.variables:
            variance, se = self.fit.fitted_errors.get(variable.label, (variable.variance, np.nan))
            if variable.influence is not None:
                influence = Influence([variable.influence[:, None]], np.full((1, 1), 1 / len(weights)))
                se = float(np.sqrt(influence.covariance(self.fit.clusters).item()))
            rows.append(
                {
                    "label": variable.label,
                    "var": variance,
                    "sd": np.sqrt(variance) if variance >= 0 else np.nan,
                    "reliability": 1 - variance * variable.unreliability(weights),
                    "var_se": se,
                    "dist": variable.law.name,
                    "source": variable.source,
                }
            )
        return rows

    def _smooths(self, estimate: Estimate, record: Record) -> list[dict[str, Any]]:
        problem, rows = self.problem, []
        shrinkage = estimate.bread * self.fit.ridge
        for curve, (z, multiplier), edf in zip(problem.curves, problem.curve_inputs, self.fit.freedom(estimate.bread)):
            row: dict[str, Any] = {"label": curve.label, "basis": "spline", "edf": float(edf)}
            row |= dict.fromkeys(["bandwidth", "chi2", "df", "pvalue"], np.nan)
            if isinstance(curve.basis, KernelGrid):
                row |= {"basis": ("local constant", "local linear")[curve.basis.degree]}
                row |= {"bandwidth": curve.basis.bandwidth}
            else:
                own = curve.indices
                # The trace of 2F - F^2, with F = I - shrinkage, allows for the smoothing bias.
                rank = len(own) - np.diag(shrinkage @ shrinkage)[own].sum()
                columns = curve.columns(z) * multiplier[:, None]
                test = no_effect_test(columns, record.coefs[own], record.cov[np.ix_(own, own)], rank, record.clusters)
                row |= dict(zip(["chi2", "df", "pvalue"], test))
            rows.append(row)
        return rows
