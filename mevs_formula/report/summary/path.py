"""The summary's table of the path: a row wherever the terms change or a criterion chooses."""

from itertools import compress, groupby

import pandas as pd

from ...exceptions import listed
from ...selection.criteria import CRITERIA
from ...selection.table import best_row
from ..numbers import MOST_SHOWN, fixed, number
from ..path import path_frame, shown_criteria
from ..record import Record
from ..render import Table

#: A path that is cut short keeps this many rows on each side of a choice.
NEARBY = 3


def path_table(record: Record) -> Table:
    """Lambda, the df, the deviance and the criteria; then which criteria choose that row, and what changes there."""
    criteria = shown_criteria(record)
    frame = path_frame(record, record.path)
    choices = _choices(record, criteria)
    rows = []
    for step, change in enumerate(_changes(record)):
        if not (change or step in choices):
            continue
        choice = ""
        if step in choices:
            choice = "<- " + ", ".join(choices[step])
        rows.append([*_scores(frame, step, criteria), choice, change])

    has_strides = record.selection is not None and bool(record.selection.strides)
    if has_strides or len(rows) > MOST_SHOWN:
        rows = _abridged(rows)
    titles = [CRITERIA[name].title for name in criteria]
    numeric = ["lambda", "df", "deviance", *titles]
    layout = "".join("r" for _ in numeric) + "lw"
    return Table("GCV/BIC path", [*numeric, "choice", "change"], rows, layout)


def _choices(record: Record, criteria: list[str]) -> dict[int, list[str]]:
    """The titles of the criteria that choose each step."""
    choices: dict[int, list[str]] = {}
    for name in criteria:
        step = best_row(record.scores(name))
        roughly = "" if record.is_resolved(name) else " nearby"
        choices.setdefault(step, []).append(CRITERIA[name].title + roughly)
    return choices


def _scores(frame: pd.DataFrame, step: int, criteria: list[str]) -> list[str]:
    cells = [
        number(frame.at[step, "lam"], 3),
        fixed(frame.at[step, "df"], 1),
        fixed(frame.at[step, "deviance"], 1),
    ]
    for name in criteria:
        score = frame.at[step, name]
        cells.append(number(score) if name == "gcv" else fixed(score, 1))
    return cells


def _changes(record: Record) -> list[str]:
    """For each step, how its terms differ from those of the last that converged."""
    changes = []
    before = list(dict.fromkeys(record.terms))
    for kept, converged in zip(record.path["kept"], record.path["converged"]):
        if not converged:
            changes.append("not converged")
            continue
        after = list(dict.fromkeys(compress(record.terms, kept)))
        changes.append(_change(before, after))
        before = after
    if not changes[0]:
        changes[0] = record.pool.FULL_MODEL
    return changes


def _change(before: list[str], after: list[str]) -> str:
    old = set(before)
    new = set(after)
    dropped = [term for term in before if term not in new]
    added = [term for term in after if term not in old]
    moves = []
    if dropped:
        moves.append(f"drop {listed(dropped)}")
    if added:
        moves.append(f"add {listed(added)}")
    return "; ".join(moves)


def _abridged(rows: list[list[str]]) -> list[list[str]]:
    """A long path's ends, and the rows around each choice."""
    wanted = {0, len(rows) - 1}
    for k, row in enumerate(rows):
        *_, choice, _ = row
        if choice:
            wanted.update(range(k - NEARBY, k + NEARBY + 1))
    blanks = ["" for _ in rows[0][1:-1]]
    shown = []
    for is_wanted, positions in groupby(range(len(rows)), lambda k: k in wanted):
        run = [rows[k] for k in positions]
        if is_wanted or len(run) == 1:
            shown += run
        else:
            shown.append(["...", *blanks, f"{len(run)} more steps"])
    return shown
