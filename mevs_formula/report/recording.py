"""Writing down one point of a path as plain data."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..design.data import NEARLY_SINGULAR, ModelData
from ..exceptions import MEVSError
from ..measurement.misclassification import Misclassification
from ..methods.absorbing import crowding_caution
from ..methods.cox import baseline
from ..methods.model_fit import ModelFit
from ..selection.criteria import CRITERIA
from ..selection.losses import QuasiLoss
from ..selection.options import Choice
from ..selection.selector import Estimate, Selector
from ..smoothing.kernel import KernelGrid
from ..smoothing.testing import no_effect_test
from ..solving.covariances import COVARIANCES
from .record import Record
from .unselected import dropped_caution, full_fit_of

#: A deviance above this, which the design effects divide by more than DISCOUNT, is not dropped in silence.
STRONG_EVIDENCE, DISCOUNT = 50, 8


def reported(selector: Selector, choice: Choice) -> Record:
    """With what the full fit says of the selection, where there is one."""
    record = record_of(selector, choice)
    if not record.selection or record.screening:
        return record
    # The full fit may lack the SEs that were asked for, as when a dropped level is seen once.
    with suppress(MEVSError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        record = replace(record, unselected=full_fit_of(selector, record.kept, tested=True))
    if choice.lam is not None:
        return record
    return replace(record, cautions=record.cautions + dropped_caution(record, choice.criterion))


def record_of(selector: Selector, choice: Choice) -> Record:
    terms, options = selector.terms, selector.options
    # Finding the estimate may refine the path.
    estimate, path, size = selector.estimate(choice), selector.path, len(terms.names)
    full = selector.full.for_terms(estimate.kept)
    params, bread = selector.full.carried_to(full, estimate.params, estimate.bread)
    estimate = replace(estimate, params=params, bread=bread)
    coefs = full.coefficients(estimate.params)
    cov = COVARIANCES[options.cov_type](full, estimate.params, estimate.bread, estimate.df)
    if not (np.isfinite(coefs).all() and np.isfinite(np.diag(cov)[:size][estimate.kept[:size]]).all()):
        raise MEVSError("The standard errors could not be computed at the solution. Use fewer terms.")
    cautions = [] if options.cov_type == "nonrobust" else list(full.lone_support(terms.names))
    if failed := np.count_nonzero(~path["converged"]):
        cautions.append(
            f"{failed} of the path's {len(path['lam'])} points did not converge and could not be chosen, so a "
            f"better model may have been missed. They are marked in results.path."
        )
    cautions += selector.screening["cautions"] if selector.screening else []
    selection: dict[str, Any] | None = None
    if selector.solver:
        penalty = repr(options.penalty).removesuffix("()")
        penalised = [terms.labels[k] for k in selector.solver.coordinates.terms]
        selection = {"penalty": penalty, "scale": options.scale, "loss": options.loss, "terms": penalised}
        selection["refits"] = selector.refits
    record = Record(
        names=terms.names,
        terms=terms.of_each,
        nobs=full.nobs,
        method="equations",
        selection=selection,
        chosen_by=estimate.chosen_by,
        path=path,
        lam=estimate.lam,
        df=estimate.df,
        coefs=coefs,
        cov=cov,
        cov_type=options.cov_type,
        kept=estimate.kept[:size],
        shrunk=estimate.shrunk[:size],
        clusters=full.sampling.summary().clusters,
        cautions=cautions,
        screening=selector.screening,
        criteria_n=selector.sample_size,
    )
    if not isinstance(full, ModelFit):
        return record
    return _with_model(replace(record, cautions=cautions + _imprecision(selector, full, estimate)), full, estimate)


def _imprecision(selector: Selector, fit: ModelFit, estimate: Estimate) -> list[str]:
    """A caution if strong effects were dropped because the correction is too noisy to confirm them."""
    data = fit.data
    # Clusters and overdispersed counts discount the evidence for reasons of their own.
    plain = not fit.sampling.is_clustered and (data.family.is_linear or data.is_binary or data.family.is_cox)
    if not (plain and fit.method.corrects and selector.solver and isinstance(selector.loss, QuasiLoss)):
        return []
    if estimate.chosen_by not in CRITERIA or estimate.kept.all():
        return []
    counted = selector.path["deviance"][selector.path["lam"] == estimate.lam][0] - selector.full.base_loss()
    whole = selector.loss.unscaled(selector.point_at(estimate.lam)) / selector.solver.row_sd**2
    if whole < max(STRONG_EVIDENCE + DISCOUNT * np.count_nonzero(~estimate.kept), DISCOUNT * counted):
        return []
    return [
        "The corrected fit of all the terms is so imprecise that the selection dropped some that look strong. That is "
        "no evidence against them. Check the errors' sizes with fit(penalty=None).compare(), or use keep= or fewer "
        "terms."
    ]


@np.errstate(all="ignore")
def _with_model(record: Record, fit: ModelFit, estimate: Estimate) -> Record:
    """What a formula model adds."""
    data, fitted = fit.data, fit.fitted(record.coefs)
    cautions, notes = data.cautions + fit.cautions + record.cautions, fit.notes + _notes(fit)
    cautions += crowding_caution(fit, estimate.kept)
    if data.nearly_singular and fit.method.corrects:
        cautions.append(
            f"The errors leave some combination of the {len(data.latent)} variables a reliability under "
            f"{NEARLY_SINGULAR}, so a fit of them all is unsteady. Use fewer terms or more rows."
        )
    if not fit.system.settled:
        cautions.append("The splines' smoothness did not settle; the last value was used. Try a smaller k=.")
    if (dispersion := fit.dispersion(estimate.params, record.coefs, record.df)) == 0:
        notes.append("The error accounts for all the scatter about the fit, so the dispersion is estimated as 0.")
    weights = data.row_weights if data.case_weights is None else data.case_weights
    return replace(
        record,
        method=fit.method.name,
        cautions=cautions,
        about={
            "formula": data.spec.formula.text,
            "family": data.family.name,
            "link": data.family.link_name,
            "response": data.response.name,
            "modelled": data.response.modelled,
            "dropped": data.sample.dropped,
            "external": data.sample.external.nobs if data.sample.external else 0,
            "weighted": data.case_weights is not None,
            **(
                {"events": data.sample_size, "strata": len(times.stratum_names), "ties": data.settings.ties}
                if (times := data.response.times)
                else {}
            ),
        },
        baseline=baseline(fit, estimate.params),
        notes=notes,
        errors=_errors(fit),
        rates=[_rates(data, own) for own in data.declared_rates],
        error_pairs=_error_pairs(data),
        dispersion_se=fit.dispersion_se(estimate.params, record.df),
        smooths=_smooths(fit, estimate, record),
        deviance=fit.deviance(estimate.params, record.coefs, weights),
        dispersion=dispersion,
        fitted=fitted,
        residuals=data.response.per_trial - fitted,
    )


def _notes(fit: ModelFit) -> list[str]:
    data, notes = fit.data, []
    if fit.profile and (windows := fit.profile.windows).widened:
        notes.append(
            f"{windows.widened} of {len(windows.half_widths)} kernel windows held too few rows or events and "
            f"were widened."
        )
    notes += [
        f"The model has no intercept, so {curve.label} is not centred and carries the constant."
        for curve in data.curves
        if len(curve.constant) and not curve.term.by
    ]
    notes += dict.fromkeys(
        f"by= is an ordered factor, so {curve.term.label} gives each later level's difference from the first, "
        f"as in mgcv. The first level has no curve of its own there."
        for curve in data.curves
        if curve.by_coding and curve.by_coding.get("ordered")
    )
    if data.response.took_weights:
        notes.append("The response is a proportion, and weights= are its numbers of trials.")
    if data.family.kind == "negativebinomial" and not data.family.estimates_alpha:
        notes.append('alpha is held at the family\'s value; family="negativebinomial" estimates it.')
    if any(variable.law.name == "empirical" for variable in data.errors.variables):
        notes.append("SEs take the shape of the empirical error law as known; bootstrap() does not.")
    return notes


def _errors(fit: ModelFit) -> list[dict[str, Any]]:
    weights, rows = fit.data.row_weights, []
    for variable in fit.data.declared.variables:
        variance, se = fit.fitted_errors.get(variable.label, (variable.variance, np.nan))
        if variable.influence is not None:
            se = fit.data.study.standard_error(variable.influence)
        rows.append(
            {
                "label": variable.label,
                "var": variance,
                "sd": np.sqrt(variance) if variance >= 0 else np.nan,
                "reliability": replace(variable, variance=variance).reliability(weights),
                "var_se": se,
                "dist": variable.law.name,
                "source": variable.source,
                "design": variable.design,
            }
        )
    if own := fit.data.response_error:
        variance = float(np.mean(weights * own.variances))
        source = "given" if len(own.variances) == 1 else "given by row"
        sizes = {"var": variance, "sd": np.sqrt(variance), "reliability": np.nan, "var_se": np.nan}
        design = f"The response. Its error is correlated with that of {', '.join(own.correlations)}." * own.correlated
        rows.append({"label": own.label, **sizes, "dist": "any", "source": source, "design": design})
    return rows


def _rates(data: ModelData, own: Misclassification) -> dict[str, Any]:
    """Rates that differ between rows are averaged."""
    weights = data.row_weights * (1 if own.label in data.spec.factors else data.trials)

    def averaged(matrices: Array) -> Array:
        return matrices[..., 0] if matrices.shape[2] == 1 else matrices @ weights / weights.sum()

    se = np.full(own.matrices.shape[:2], np.nan)
    if own.estimates:
        influence = sum(averaged(change)[..., None] * influence for influence, change in own.estimates)
        se = np.apply_along_axis(data.study.standard_error, 2, influence)
    observed, true = own.prevalences(weights)
    facts = {"label": own.label, "levels": own.levels, "source": own.source, "design": own.design}
    return facts | {
        "matrix": averaged(own.matrices),
        "se": se,
        "by_row": own.matrices.shape[2] > 1,
        "observed": observed,
        "true": true,
    }


def _error_pairs(data: ModelData) -> list[dict[str, Any]]:
    return [
        {
            "labels": pair.labels,
            "covariance": float(pair.covariance),
            "se": data.study.standard_error(pair.influence),
            "correlation": float(pair.correlation),
        }
        for pair in data.errors.learnt
    ]


def _smooths(fit: ModelFit, estimate: Estimate, record: Record) -> list[dict[str, Any]]:
    data, rows = fit.data, []
    shrinkage = estimate.bread * fit.ridge
    for curve, (z, multiplier), edf in zip(data.curves, data.curve_inputs, fit.freedom(estimate.bread)):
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
            test = no_effect_test(
                columns, record.coefs[own], record.cov[np.ix_(own, own)], rank, fit.sampling.summary().df
            )
            row |= dict(zip(["chi2", "df", "pvalue"], test))
        rows.append(row)
    return rows
