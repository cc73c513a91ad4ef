"""What the summary says."""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary2

from .._arrays import Array
from ..exceptions import abridged, listed
from ..measurement.summaries import Rates
from ..selection.criteria import CRITERIA
from ..selection.table import PathTable, best_row
from .dropped import cost_notes, dropped_tables
from .numbers import MOST_SHOWN, fixed, number, p_value
from .prediction import critical_value
from .record import CurveSummary, Record
from .render import Report, Table
from .response_summary import ResponseSummary

#: A path that is cut short keeps this many rows on each side of a choice.
NEARBY = 3
#: A longer formula is cut to this many characters.
MOST_OF_FORMULA = 600
SHRUNK_IN_SUMMARY2 = "Some coefficients are still shrunk by the penalty; summary() shows both them and their refit."
LOSS_NOTES = {
    "quasi": "The path's deviance is the full fit's plus the quasi-deviance from it, scaled by the sandwich.",
    "wald": "The path's deviance is the full fit's scaled deviance plus the Wald distance from it.",
}


def shown_criteria(record: Record) -> list[str]:
    """GCV and BIC, and any other criterion that made the choice."""
    return [name for name in dict.fromkeys(["gcv", "bic", record.chosen_by]) if name in CRITERIA]


def path_frame(record: Record, path: PathTable) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "lam": path["lam"],
            "df": path["df"],
            "deviance": path["deviance"],
            **{name: record.scores(name, path) for name in shown_criteria(record)},
            "n_selected": [len(record.term_labels(kept)) for kept in path["kept"]],
            "converged": path["converged"],
        }
    )


def _selection(record: Record) -> str:
    if record.selection is None:
        return "none"
    penalty = record.selection.penalty
    if record.chosen_by == "refit":
        return f"{penalty}; the selected terms refitted without the penalty"
    if record.selection.refits and record.pool.is_whole:
        penalty += ", relaxed (each set of terms is refitted)"
    how = "as given" if record.chosen_by == "lam" else f"chosen by {CRITERIA[record.chosen_by].title}"
    return f"{penalty}, lambda = {number(record.lam)} {how}"


def _facts(record: Record, response: object) -> Table:
    about, method = record.about, record.estimator
    facts = {} if response is None else {"Response": str(response)}
    if about and method:
        facts["Formula"] = abridged(about.formula, MOST_OF_FORMULA)
        facts |= _response_facts(record, about.response)
        facts["Estimator"] = method.title
        facts["Assumes"] = about.response.assumptions(method.assumes)
    else:
        facts["Estimator"] = "the user's estimating equations"
    facts |= record.pool.facts()
    facts["Selection"] = _selection(record)
    facts["Rows"] = _rows(record)
    facts["Converged"] = "yes"
    return Table("", [], [[f"{name}:", value] for name, value in facts.items()], "lw")


def _response_facts(record: Record, response: ResponseSummary) -> dict[str, str]:
    if np.isfinite(record.dispersion_se):
        scatter = (
            f"intrinsic variance {number(record.dispersion)} (std err {number(record.dispersion_se, 3)}), "
            f"sd {number(np.sqrt(record.dispersion))}"
        )
        return {"Family": response.model_row(None), "Scatter": scatter}
    return {"Family": response.model_row(record.dispersion if np.isfinite(record.dispersion) else None)}


def _rows(record: Record) -> str:
    clauses = [f"{record.nobs} used"]
    if about := record.about:
        clauses[0] += f", {about.dropped} dropped as missing"
        if about.weighted:
            clauses[0] += " or of zero weight"
            clauses.append("weighted")
        clauses += about.response.counts()
        if about.external:
            clauses.append(f"{about.external} external, for the error only")
    return "; ".join(clauses + record.sampling.counts())


def _errors(record: Record) -> Table:
    """Of many, only those in the selected terms."""
    errors, heading = record.errors, "Measurement error"
    if len(errors) > MOST_SHOWN or not record.pool.is_whole:
        used = " ".join([*record.term_labels(record.kept), *(own.label for own in record.smooths)])
        errors = [own for own in errors if own.label in used or own.of_response][:MOST_SHOWN]
        heading += " of selected variables; results.errors has more" * (len(errors) < len(record.errors))
    rows = [
        [
            e.label,
            number(e.var),
            number(e.var_se, 3),
            number(e.sd),
            fixed(e.reliability, 3),
        ]
        + [e.dist if e.source != "instrument" else "any", e.source.removeprefix("validation, ")]
        for e in errors
    ]
    return Table(heading, ["", "variance", "std err", "sd", "reliability", "law", "from"], rows, "wrrrrll")


def _rates(own: Rates) -> list[Table]:
    levels, matrix, se = own.levels, own.matrix, own.se
    cells = [
        [fixed(p, 3) + f" ({fixed(e, 3)})" * bool(np.isfinite(e)) for p, e in zip(*row)] for row in zip(matrix, se)
    ]
    rows = [[f"observed {level}", *row, fixed(share, 3)] for level, row, share in zip(levels, cells, own.observed)]
    rows.append(["true prevalence", *(fixed(share, 3) for share in own.true), ""])
    source = {"validation": "estimated (std err)"}.get(own.source, own.source.removesuffix(" by row"))
    heading = f"Misclassification of {own.label}: P(observed, given true), {source}{', mean of the rows' * own.by_row}"
    heading += f"; {levels[1]} is positive" if len(levels) == 2 else ""
    columns = [*(f"true {level}"[:15] for level in levels), "share"]
    # A wide matrix goes on in further tables.
    most = 63 // (2 + max(len(text) for text in [*columns[:-1], *cells[0]]))
    parts = [range(start, min(start + most, len(columns))) for start in range(0, len(columns), most)]
    return [
        Table(
            heading * (not part[0]),
            ["", *(columns[j] for j in part)],
            [[row[0], *(row[1 + j] for j in part)] for row in rows],
            "w" + "r" * len(part),
        )
        for part in parts
    ]


def _designs(record: Record) -> list[Table]:
    pairs = [
        [", ".join(pair.labels), number(pair.covariance), number(pair.se, 3), fixed(pair.correlation, 3)]
        for pair in record.error_pairs
    ]
    said = [[f"{error.label}: {error.design}"] for error in record.errors if error.design]
    said += [[f"{rates.label}: {rates.design}"] for rates in record.rates if rates.design]
    tables = (
        [Table("Estimated covariance of the errors", ["", "covariance", "std err", "correlation"], pairs, "wrrr")]
        if pairs
        else []
    )
    return tables + ([Table("Study design", [], said, "w")] if said else [])


def _coefficients(record: Record, naive: Array, alpha: float) -> Table:
    """Where the penalty still shrinks, tests and intervals are the refit's, which describe the effects."""
    estimate, se = record.params, record.bse
    table = {"coef ": [number(b) + " *"[bool(shrunk)] for b, shrunk in zip(estimate, record.shrunk)]}
    if record.shrunk.any():
        estimate, se = np.full((2, len(se)), np.nan) if record.unshrunk is None else record.unshrunk
        table["refit"] = [number(b) for b in estimate]
    with np.errstate(all="ignore"):
        z, margin = estimate / se, critical_value(alpha) * se
    table["std err"] = [number(value) for value in se]
    if not (record.shrunk.any() or record.ratio):
        table["z"] = [fixed(value, 2) for value in z]
    table["P>|z|"] = [p_value(p) for p in 2 * stats.norm.sf(np.abs(z))]
    with np.errstate(over="ignore"):
        shown = np.exp if record.ratio else np.asarray
        centre, low, high, naive = map(shown, (estimate, estimate - margin, estimate + margin, naive))
    if record.ratio:
        table[record.ratio.heading] = [number(value) for value in centre]
    table[f"[{alpha / 2:g}"] = [number(value) for value in low]
    table[f"{1 - alpha / 2:g}]"] = [number(value) for value in high]
    if record.is_corrected:
        table[f"naive {record.ratio.heading}" if record.ratio else "naive"] = [number(value) for value in naive]
    rows = [list(row) for *row, kept in zip(record.names, *table.values(), record.kept) if kept]
    heading = "Selected coefficients" if record.selection else "Coefficients"
    return Table(heading, ["", *table], rows, "w" + "r" * len(table))


def _smooths(smooths: list[CurveSummary]) -> Table:
    rows = [
        [s.label, s.basis, fixed(s.edf, 2), number(s.bandwidth)] + [fixed(s.chi2, 2), fixed(s.df, 0), p_value(s.pvalue)]
        for s in smooths
    ]
    return Table("Smooth terms", ["", "basis", "edf", "bandwidth", "chi2", "df", "P>chi2"], rows, "wlrrrrr")


def _change(before: list[str], after: list[str]) -> str:
    old, new = set(before), set(after)
    moves = (("drop", [t for t in before if t not in new]), ("add", [t for t in after if t not in old]))
    return "; ".join(f"{verb} {listed(terms)}" for verb, terms in moves if terms)


def _abridged(rows: list[list[str]]) -> list[list[str]]:
    """A long path's ends, and the rows around each choice."""
    if len(rows) <= MOST_SHOWN:
        return rows
    chosen = [k for k, row in enumerate(rows) if row[-2]]
    shown = []
    for near, run in groupby(
        range(len(rows)), lambda k: k in (0, len(rows) - 1) or any(abs(k - c) <= NEARBY for c in chosen)
    ):
        own = [rows[k] for k in run]
        shown += own if near or len(own) == 1 else [["...", *[""] * (len(rows[0]) - 2), f"{len(own)} more steps"]]
    return shown


def _path(record: Record) -> Table:
    path, frame = record.path, path_frame(record, record.path)
    titles = {name: CRITERIA[name].title for name in shown_criteria(record)}
    marks: dict[int, list[str]] = {}
    for name, title in titles.items():
        marks.setdefault(best_row(record.scores(name)), []).append(title)
    first = record.pool.FULL_MODEL
    rows, before = [], list(dict.fromkeys(record.terms))
    for step, point in enumerate(frame.itertuples()):
        after = list(dict.fromkeys(term for term, kept in zip(record.terms, path["kept"][step]) if kept))
        change = _change(before, after) if point.converged else "not converged"
        before = after if point.converged else before
        if change or step == 0 or step in marks:
            scores = [
                fixed(point.df, 1),
                fixed(point.deviance, 1),
                number(point.gcv),
                *(fixed(getattr(point, name), 1) for name in list(titles)[1:]),
            ]
            mark = "<- " + ", ".join(marks[step]) if step in marks else ""
            rows.append([number(point.lam, 3), *scores, mark, change or (first if step == 0 else "")])
    columns = ["lambda", "df", "deviance", *titles.values(), "choice", "change"]
    return Table("GCV/BIC path", columns, _abridged(rows), "r" * (len(columns) - 2) + "lw")


def _notes(record: Record, naive: Array) -> list[str]:
    notes = [f"Warning: {caution}" for caution in record.cautions]
    if record.shrunk.any():
        notes.append(
            "* Still shrunk towards 0 by the penalty. "
            + (
                "No intervals are shown, because refit() could not give the selected terms unpenalised."
                if record.unshrunk is None
                else "The SEs, tests and intervals are those of refit(), the selected terms unpenalised."
            )
        )
    notes += cost_notes(record, naive)
    if record.ratio and record.kept.any():
        column = "refit" if record.shrunk.any() else "coef"
        notes.append(f"{record.ratio.heading}: {record.ratio.words}, exp({column}). The interval is for that.")
    if record.is_corrected:
        notes.append("naive: the same terms, unpenalised, with the error ignored.")
    standard_errors = f"SEs are {'cluster-robust ' * bool(record.sampling.clusters)}sandwich estimates"
    if record.cov_type != "HC0":
        standard_errors += f" ({record.cov_type})"
    if record.cov_type == "nonrobust":
        standard_errors = "SEs are model-based"
    if record.is_corrected and any(np.isfinite(error.var_se) for error in record.errors):
        standard_errors += " and allow for the estimated error variance"
    if record.is_corrected and any(np.isfinite(own.se).any() for own in record.rates):
        standard_errors += (
            " and rates" if standard_errors.endswith("variance") else " and allow for the estimated rates"
        )
    notes.append(standard_errors + ".")
    if record.selection:
        notes[-1] += " They are conditional on the selection, and often too small; see all_terms()."
        if record.selection.loss in LOSS_NOTES:
            notes.append(LOSS_NOTES[record.selection.loss])
    notes += record.pool.notes()
    if record.estimator and record.estimator.is_approximate:
        notes.append(
            'This method is approximate: some bias can remain however large the sample. method="auto" has none.'
        )
    return notes + record.notes


def summarise(record: Record, naive: Array, alpha: float, response: Any, title: Any) -> Report:
    tables = [_facts(record, response)]
    if (errors := _errors(record)).cells:
        tables.append(errors)
    tables += [*(table for own in record.rates for table in _rates(own)), *_designs(record)]
    if record.kept.any():
        tables.append(_coefficients(record, naive, alpha))
    if record.smooths:
        tables.append(_smooths(record.smooths))
    if record.selection:
        tables += [*dropped_tables(record, alpha), _path(record)]
    tables.append(Table("Notes", [], [[f"[{i}]", note] for i, note in enumerate(_notes(record, naive), 1)], "lw"))
    usual = "Measurement error regression" if record.about else "Estimating equations"
    return Report(usual if title is None else str(title), tables)


def as_summary2(report: Report, coefficients: pd.DataFrame, float_format: str) -> summary2.Summary:
    other, (facts, *tables, notes) = summary2.Summary(), report.tables
    other.add_title(report.title)
    other.add_dict({row[0]: row[1] for row in facts.cells}, ncols=1)
    # statsmodels formats every table as it does the first.
    other.settings[0]["float_format"] = float_format
    other.add_df(coefficients)
    for table in tables:
        if not table.heading.lower().endswith("coefficients"):
            other.add_df(pd.DataFrame(table.cells, columns=table.columns or [table.heading]), index=False)
    for _, note in notes.cells:
        other.add_text(SHRUNK_IN_SUMMARY2 if note.startswith("*") else note)
    return other
