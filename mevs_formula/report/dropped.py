"""The part of the summary that says what the selection cost."""

import numpy as np
from scipy import stats

from .._arrays import Array
from ..exceptions import listed
from ..selection.criteria import CRITERIA
from ..selection.terms import INTERCEPTS
from .numbers import MOST_SHOWN, number, p_value
from .prediction import critical_value
from .record import Record
from .render import Table
from .unselected import kept_by

#: Of more dropped coefficients than this, only the strongest get a row.
MOST_ROWS = 10
#: A note names at most this many coefficients.
MOST_NAMED = 3


def dropped_tables(record: Record, alpha: float) -> list[Table]:
    """The dropped coefficients as the full fit has them; or only their terms' names, if there is no full fit."""
    if not (record.unselected and record.dropped):
        return [Table("Dropped terms", [], [[listed(record.dropped, MOST_SHOWN) or "none"]], "w")]
    estimate, se = record.unselected.params, record.unselected.bse
    with np.errstate(all="ignore"):
        z, margin = np.abs(estimate / se), critical_value(alpha) * se
        shown_as = np.exp if record.ratio else np.asarray
        centre, low, high = (shown_as(own) for own in (estimate, estimate - margin, estimate + margin))
    dropped = np.flatnonzero(~record.kept)
    shown = np.sort(dropped[np.argsort(-z[dropped], kind="stable")[:MOST_ROWS]])
    keeps = {CRITERIA[name].title: kept_by(record, name) for name in ("gcv", "bic")}
    columns = {"coef": [number(own) for own in estimate[shown]]}
    if not record.ratio:
        columns["std err"] = [number(own) for own in se[shown]]
    columns["P>|z|"] = [p_value(own) for own in 2 * stats.norm.sf(z[shown])]
    if record.ratio:
        columns[record.ratio.heading] = [number(own) for own in centre[shown]]
    columns[f"[{alpha / 2:g}"] = [number(own) for own in low[shown]]
    columns[f"{1 - alpha / 2:g}]"] = [number(own) for own in high[shown]]
    columns["kept by"] = [", ".join(title for title, kept in keeps.items() if kept[j]) or "neither" for j in shown]
    rows = [[record.names[j], *cells] for j, *cells in zip(shown, *columns.values())]
    heading = "Dropped terms, as in the fit of all terms"
    if record.unselected.test and np.isfinite(pvalue := record.unselected.test.pvalue):
        heading += f"; together, p {'< 0.001' if pvalue < 0.001 else '= ' + p_value(pvalue)}"
    tables = [Table(heading, ["", *columns], rows, "w" + "r" * len(columns))]
    if weaker := [record.names[j] for j in dropped if j not in shown]:
        tables.append(Table("", [], [[f"Weaker, in all_terms(): {listed(weaker)}"]], "w"))
    return tables


def cost_notes(record: Record, naive: Array) -> list[str]:
    """``naive`` is empty if no error is corrected."""
    estimate, se = record.params, record.bse
    if record.shrunk.any() and record.unshrunk is not None:
        estimate, se = record.unshrunk
    slopes, notes = record.kept & ~np.isin(record.terms, INTERCEPTS), []
    if record.unselected and (moved := slopes & (np.abs(estimate - record.unselected.params) > se)).any():
        full = record.unselected.params
        said = [f"{record.names[j]} ({number(full[j])} to {number(estimate[j])})" for j in np.flatnonzero(moved)]
        notes.append(
            f"Dropping terms has moved {listed(said, MOST_NAMED)} by over an SE from the fit of all terms. See "
            f"all_terms()."
        )
    if len(naive):
        labels = [error.label for error in record.errors] + [rates.label for rates in record.rates]
        has_error = np.array([any(label in term for label in labels) for term in record.terms], dtype=bool)
        past = slopes & has_error & record.shrunk & ((record.params - naive) * (estimate - naive) < 0)
        said = [
            f"{record.names[j]} ({number(record.params[j])}; naive {number(naive[j])}; refit {number(estimate[j])})"
            for j in np.flatnonzero(past)
        ]
        if said:
            notes.append(
                f"The penalty has shrunk {listed(said, MOST_NAMED)} past the naive estimate, which undoes the "
                f"correction. Report the refit, or use fit(relax=True)."
            )
    return notes
