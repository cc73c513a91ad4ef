"""The head of the summary: the model, the estimator, the selection and the rows."""

import numpy as np

from ...exceptions import abridged
from ...selection.criteria import CRITERIA
from ..numbers import SMALLEST_P, number, p_value
from ..record import About, Record
from ..render import Table
from ..response_summary import ResponseSummary

#: A longer formula is cut to this many characters.
MOST_OF_FORMULA = 600


def facts_table(record: Record, response: str | None) -> Table:
    """A row for each fact. ``response`` is a name that the user gave."""
    about = record.about
    method = record.estimator
    facts = {}
    if response is not None:
        facts["Response"] = str(response)
    if about and method:
        facts["Formula"] = abridged(about.formula, MOST_OF_FORMULA)
        facts |= _response_facts(record, about.response)
        facts["Estimator"] = method.title
        of_response = about.response.assumption or method.assumes_of_response
        facts["Assumes"] = ", and ".join(filter(None, [of_response, method.assumes]))
    else:
        facts["Estimator"] = "the user's estimating equations"
    facts |= record.pool.facts()
    facts["Selection"] = _selection(record)
    facts["Rows"] = _rows(record)
    facts |= record.sampling.facts()
    if record.reference.imputations > 1:
        facts["Imputed"] = _imputations(record)
    facts["Converged"] = "yes"
    rows = [[f"{name}:", value] for name, value in facts.items()]
    return Table("", [], rows, "lw")


def _response_facts(record: Record, response: ResponseSummary) -> dict[str, str]:
    dispersion = record.dispersion
    if np.isfinite(record.mswd):
        return {"Family": response.model_row(None), "Scatter": _no_scatter(record)}
    if np.isfinite(record.dispersion_se):
        se = number(record.dispersion_se, 3)
        sd = number(np.sqrt(dispersion))
        scatter = f"intrinsic variance {number(dispersion)} (std err {se}), sd {sd}"
        return {"Family": response.model_row(None), "Scatter": scatter}
    if np.isfinite(dispersion):
        return {"Family": response.model_row(dispersion)}
    return {"Family": response.model_row(None)}


def _no_scatter(record: Record) -> str:
    said = f"none, as declared; MSWD {number(record.mswd)} on {round(record.mswd_df, 1):g} df"
    if np.isnan(record.mswd_pvalue):
        return said
    if record.mswd_pvalue < SMALLEST_P:
        return f"{said}, p < {SMALLEST_P}"
    return f"{said}, p = {p_value(record.mswd_pvalue)}"


def _selection(record: Record) -> str:
    if record.selection is None:
        return "none"
    penalty = record.selection.penalty
    if record.chosen_by == "refit":
        return f"{penalty}; the selected terms refitted without the penalty"
    if record.selection.refits and record.pool.is_whole:
        penalty += ", relaxed (each set of terms is refitted)"
    point = f"{penalty}, lambda = {number(record.lam)}"
    if record.chosen_by == "lam":
        return f"{point} as given"
    return f"{point} chosen by {CRITERIA[record.chosen_by].title}"


def _imputations(record: Record) -> str:
    pooled = f"{record.reference.imputations} data sets, pooled by Rubin's rules"
    if not record.kept.any():
        return pooled
    fractions = record.missing_information
    most = int(np.nanargmax(fractions))
    return f"{pooled}; missing information is at most {fractions[most]:.0%}, for {record.names[most]}"


def _rows(record: Record) -> str:
    clauses = [f"{record.nobs} used"]
    if record.about:
        clauses = _formula_rows(record.nobs, record.about)
    return "; ".join(clauses + record.sampling.counts())


def _formula_rows(nobs: int, about: About) -> list[str]:
    counts = f"{nobs} used, {about.dropped} dropped as missing"
    clauses = [counts]
    if about.weighted:
        clauses = [f"{counts} or of zero weight", "weighted"]
    clauses += about.response.counts()
    if about.external:
        clauses.append(f"{about.external} external, for the error only")
    return clauses
