"""What the summary says."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..fitting.record import Record
from ..selection.criteria import bic, gcv
from ..selection.selector import best_row
from .render import Report, Table

ESTIMATORS = {
    "glm": "ordinary score (no covariate has error)",
    "corrected": "corrected score",
    "conditional": "conditional score",
    "efficient": "locally efficient score",
    "instrumental": "instrumental variables (two-stage least squares)",
    "naive": "naive: the error is ignored (approximate, biased)",
    "calibration": "regression calibration (approximate)",
    "simex": "SIMEX, quadratic extrapolant (approximate)",
    "equations": "the user's estimating equations",
}
CRITERION_NAMES = {"bic": "BIC", "gcv": "GCV", "schwarz": "Schwarz's criterion"}


def path_frame(record: Record, path: dict[str, Array]) -> pd.DataFrame:
    scored = (path["deviance"], path["df"], record.nobs)
    return pd.DataFrame(
        {
            **{name: path[name] for name in ("lam", "df", "deviance")},
            "gcv": gcv(*scored),
            "bic": bic(*scored),
            "n_selected": [len(record.term_labels(kept)) for kept in path["kept"]],
            "converged": path["converged"],
        }
    )


def _number(value: float, digits: int = 4) -> str:
    """``digits`` significant digits, so that a small coefficient never prints as 0.000."""
    if not np.isfinite(value):
        return ""
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _fixed(value: float, places: int) -> str:
    return "" if np.isnan(value) else f"{value:.{places}f}" if abs(value) < 1e6 else f"{value:.2e}"


def _p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else _fixed(p, 3)


def _selection(record: Record) -> str:
    if record.selection is None:
        return "none"
    penalty = record.selection["penalty"]
    if record.chosen_by == "refit":
        return f"{penalty}; the selected terms refitted without the penalty"
    how = "as given" if record.chosen_by == "lam" else f"chosen by {CRITERION_NAMES[record.chosen_by]}"
    return f"{penalty}, lambda = {_number(record.lam)} {how}"


def _facts(record: Record) -> Table:
    about, facts = record.about, {}
    rows = f"{record.nobs} used"
    if about:
        facts["Formula"] = " ".join(about["formula"].split())
        facts["Family"] = f"{about['family']}, {about['link']} link"
        if about["modelled"]:
            facts["Family"] += f"; models P({about['response']} = {about['modelled']})"
        if about["family"] not in ("binomial", "poisson") and np.isfinite(record.dispersion):
            name = "alpha" if about["family"] == "negativebinomial" else "dispersion"
            facts["Family"] += f"; {name} {_number(record.dispersion)}"
        rows += f", {about['dropped']} dropped" + (
            " as missing or of zero weight" if about["weighted"] else " as missing"
        )
        rows += "; weighted" * about["weighted"]
    facts["Estimator"] = ESTIMATORS[record.method]
    facts["Selection"] = _selection(record)
    facts["Rows"] = rows + (f"; {record.clusters} clusters" if record.clusters else "")
    facts["Converged"] = "yes"
    return Table("", [], [[f"{name}:", value] for name, value in facts.items()], "lw")


def _errors(errors: list[dict[str, Any]]) -> Table:
    rows = [
        [
            e["label"],
            _number(e["var"]),
            _number(e["var_se"], 3),
            _number(e["sd"]),
            _fixed(e["reliability"], 3),
        ]
        + [e["dist"] if e["source"] != "instrument" else "any", e["source"]]
        for e in errors
    ]
    return Table("Measurement error", ["", "variance", "std err", "sd", "reliability", "law", "from"], rows, "wrrrrll")


def _coefficients(record: Record, tidy: pd.DataFrame, alpha: float) -> Table:
    rows = [
        [
            name,
            _number(b) + " *"[bool(shrunk)],
            _number(se),
            _fixed(z, 2),
            _p_value(p),
            _number(low),
            _number(high),
        ]
        for (name, b, se, z, p, low, high, kept), shrunk in zip(tidy.itertuples(index=False), record.shrunk)
        if kept
    ]
    columns = ["", "coef ", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table("Selected coefficients" if record.selection else "Coefficients", columns, rows, "wrrrrrr")


def _smooths(smooths: list[dict[str, Any]]) -> Table:
    rows = [
        [s["label"], s["basis"], _fixed(s["edf"], 2), _number(s["bandwidth"])]
        + [_fixed(s["chi2"], 2), _fixed(s["df"], 0), _p_value(s["pvalue"])]
        for s in smooths
    ]
    return Table("Smooth terms", ["", "basis", "edf", "bandwidth", "chi2", "df", "P>chi2"], rows, "wlrrrrr")


def _change(before: list[str], after: list[str]) -> str:
    moves = (("drop", [t for t in before if t not in after]), ("add", [t for t in after if t not in before]))
    return "; ".join(f"{verb} {', '.join(terms)}" for verb, terms in moves if terms)


def _path(record: Record) -> Table:
    path, frame = record.path, path_frame(record, record.path)
    best = {name: best_row(path, name, record.nobs) for name in ("gcv", "bic")}
    marks = {row: [name.upper() for name, own in best.items() if own == row] for row in best.values()}
    if record.chosen_by == "schwarz":
        marks.setdefault(best_row(path, "schwarz", record.nobs), []).append("Schwarz")
    rows, before = [], list(dict.fromkeys(record.terms))
    for number, point in enumerate(frame.itertuples()):
        after = list(dict.fromkeys(term for term, kept in zip(record.terms, path["kept"][number]) if kept))
        change = _change(before, after) if point.converged else "not converged"
        before = after if point.converged else before
        if change or number == 0 or number in marks:
            scores = [
                _fixed(point.df, 1),
                _fixed(point.deviance, 1),
                _number(point.gcv),
                _fixed(point.bic, 1),
            ]
            mark = "<- " + ", ".join(marks[number]) if number in marks else ""
            rows.append([_number(point.lam, 3), *scores, mark, change or ("all terms" if number == 0 else "")])
    return Table("GCV/BIC path", ["lambda", "df", "deviance", "GCV", "BIC", "choice", "change"], rows, "rrrrrlw")


def _notes(record: Record) -> list[str]:
    notes = [f"Warning: {caution}" for caution in record.cautions]
    if record.shrunk.any():
        notes.append("* Still shrunk towards 0 by the penalty; refit() gives the selected terms unpenalised.")
    standard_errors = f"SEs are {'cluster-robust ' * bool(record.clusters)}sandwich estimates"
    if record.method != "naive" and any(np.isfinite(error["var_se"]) for error in record.errors):
        standard_errors += " and allow for the estimated error variance"
    notes.append(standard_errors + ".")
    if record.selection:
        notes[-1] += f" They are conditional on the selection{'; bootstrap() allows for it' * bool(record.about)}."
        if record.selection["loss"] == "wald":
            notes.append("The path's deviance is the full fit's scaled deviance plus the Wald distance from it.")
    if record.method in ("calibration", "simex"):
        notes.append(
            'This method is approximate: some bias can remain however large the sample. method="auto" has none.'
        )
    return notes + record.notes


def summarise(record: Record, tidy: pd.DataFrame, alpha: float) -> Report:
    tables = [_facts(record)]
    if record.errors:
        tables.append(_errors(record.errors))
    if record.kept.any():
        tables.append(_coefficients(record, tidy, alpha))
    if record.smooths:
        tables.append(_smooths(record.smooths))
    if record.selection:
        dropped = dict.fromkeys(term for term, kept in zip(record.terms, record.kept) if not kept)
        tables += [Table("Dropped terms", [], [[", ".join(dropped) or "none"]], "w"), _path(record)]
    tables.append(Table("Notes", [], [[f"[{i}]", note] for i, note in enumerate(_notes(record), 1)], "lw"))
    return Report("Measurement error regression" if record.about else "Estimating equations", tables)
