"""The path as a frame."""

import pandas as pd

from ..selection.criteria import CRITERIA
from ..selection.table import PathTable
from .record import Record


def shown_criteria(record: Record) -> list[str]:
    """GCV and BIC, and any other criterion that made the choice."""
    names = dict.fromkeys(["gcv", "bic", record.chosen_by])
    return [name for name in names if name in CRITERIA]


def path_frame(record: Record, path: PathTable) -> pd.DataFrame:
    """A row for each lambda of the record's path, or of another of the same model."""
    scores = {name: record.scores(name, path) for name in shown_criteria(record)}
    return pd.DataFrame(
        {
            "lam": path["lam"],
            "df": path["df"],
            "deviance": path["deviance"],
            **scores,
            "n_selected": [len(record.term_labels(kept)) for kept in path["kept"]],
            "converged": path["converged"],
        }
    )
