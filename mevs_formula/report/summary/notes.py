"""The notes at the foot of the summary."""

import numpy as np

from ..._arrays import Array
from ...exceptions import listed
from ...selection.terms import INTERCEPTS
from ..numbers import number
from ..record import Record
from ..render import Table

#: A note names at most this many coefficients.
MOST_NAMED = 3
LOSS_NOTES = {
    "quasi": "The path's deviance is the full fit's plus the quasi-deviance from it, scaled by the sandwich.",
    "wald": "The path's deviance is the full fit's scaled deviance plus the Wald distance from it.",
}


def notes_table(record: Record, naive: Array) -> Table:
    """The warnings and then the notes, numbered. ``naive`` is empty if no error is corrected."""
    rows = [[f"[{i}]", note] for i, note in enumerate(_notes(record, naive), 1)]
    return Table("Notes", [], rows, "lw")


def _notes(record: Record, naive: Array) -> list[str]:
    notes = [f"Warning: {caution}" for caution in record.cautions]
    if record.shrunk.any():
        notes.append(_shrinkage_note(record))
    notes += _moved_by_dropping(record)
    notes += _shrunk_past_naive(record, naive)
    if record.ratio and record.kept.any():
        column = "refit" if record.shrunk.any() else "coef"
        notes.append(f"{record.ratio.heading}: {record.ratio.words}, exp({column}). The interval is for that.")
    if record.is_corrected:
        notes.append("naive: the same terms, unpenalised, with the error ignored.")
    notes.append(_standard_error_note(record))
    if record.selection and record.selection.loss in LOSS_NOTES:
        notes.append(LOSS_NOTES[record.selection.loss])
    if record.selection and record.smooths:
        notes.append("The path's df include the edf of the smooth terms.")
    notes += record.pool.notes()
    if record.estimator and record.estimator.is_approximate:
        notes.append(
            'This method is approximate: some bias can remain however large the sample. method="auto" has none.'
        )
    return notes + record.notes


def _shrinkage_note(record: Record) -> str:
    note = "* Still shrunk towards 0 by the penalty. "
    if record.unshrunk is None:
        return note + "No intervals are shown, because refit() could not give the selected terms unpenalised."
    return note + "The SEs, tests and intervals are those of refit(), the selected terms unpenalised."


def _standard_error_note(record: Record) -> str:
    note = f"SEs are {_kind_of_standard_errors(record)}"
    estimated = _estimated_sizes(record)
    if record.is_corrected and estimated:
        note += " and allow for the estimated " + " and ".join(estimated)
    note += "."
    if record.reference.imputations > 1:
        note += " Tests and intervals use t, on Barnard and Rubin's df."
    elif record.sampling.is_survey:
        note += f" Tests and intervals use t, on the design's {record.sampling.df} df."
    elif record.reference.is_t:
        note += f" Tests and intervals use t, on {round(record.reference.complete_df, 1):g} df."
    if record.selection:
        note += " They are conditional on the selection, and often too small; see all_terms()."
    return note


def _kind_of_standard_errors(record: Record) -> str:
    if record.cov_type == "nonrobust":
        return "model-based"
    kind = "sandwich estimates"
    if record.sampling.is_survey:
        kind = f"design-based {kind}"
    elif record.sampling.clusters:
        kind = f"cluster-robust {kind}"
    if record.cov_type != "HC0":
        kind += f" ({record.cov_type})"
    return kind


def _estimated_sizes(record: Record) -> list[str]:
    """What was estimated of the errors, and not stated."""
    estimated = []
    if any(np.isfinite(error.var_se) for error in record.errors):
        estimated.append("error variance")
    if any(np.isfinite(rates.se).any() for rates in record.rates):
        estimated.append("rates")
    return estimated


def _unpenalised(record: Record) -> Array:
    """The estimates above their SEs: the refit's, if the penalty still shrinks and there is one."""
    if record.shrunk.any() and record.unshrunk is not None:
        return record.unshrunk
    return np.array([record.params, record.bse])


def _selected_slopes(record: Record) -> Array:
    return record.kept & ~np.isin(record.terms, INTERCEPTS)


def _moved_by_dropping(record: Record) -> list[str]:
    """A note if some selected coefficient is over an SE from its value in the full fit."""
    if record.unselected is None:
        return []
    full = record.unselected.params
    estimate, se = _unpenalised(record)
    is_moved = _selected_slopes(record) & (np.abs(estimate - full) > se)
    moves = []
    for j in np.flatnonzero(is_moved):
        moves.append(f"{record.names[j]} ({number(full[j])} to {number(estimate[j])})")
    if not moves:
        return []
    return [
        f"Dropping terms has moved {listed(moves, MOST_NAMED)} by over an SE from the fit of all terms. See "
        f"all_terms()."
    ]


def _has_error(record: Record) -> Array:
    """Which coefficients' terms hold a variable with error."""
    labels = [error.label for error in record.errors]
    labels += [rates.label for rates in record.rates]
    has_error = np.zeros(len(record.terms), dtype=bool)
    for j, term in enumerate(record.terms):
        has_error[j] = any(label in term for label in labels)
    return has_error


def _shrunk_past_naive(record: Record, naive: Array) -> list[str]:
    """A note if a naive estimate lies between a penalised coefficient and its refit."""
    if not len(naive):
        return []
    penalised = record.params
    refit, _ = _unpenalised(record)
    straddles = (penalised - naive) * (refit - naive) < 0
    is_past = _selected_slopes(record) & _has_error(record) & record.shrunk & straddles
    cases = []
    for j in np.flatnonzero(is_past):
        cases.append(f"{record.names[j]} ({number(penalised[j])}; naive {number(naive[j])}; refit {number(refit[j])})")
    if not cases:
        return []
    return [
        f"The penalty has shrunk {listed(cases, MOST_NAMED)} past the naive estimate, which undoes the "
        f"correction. Report the refit, or use fit(relax=True)."
    ]
