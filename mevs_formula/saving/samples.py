"""A model's rows, as plain data."""

import numpy as np
import pandas as pd

from .._arrays import Array
from ..design.sample import Sample
from ..formula.values import Column
from ..sampling.clusters import rows_or_clusters
from ..sampling.survey import Survey
from .format import Fields, fields_of


def save_sample(sample: Sample) -> Fields:
    saved = fields_of(sample)
    del saved["sampling"]
    return saved | {
        "values": {name: _save_column(column) for name, column in sample.values.items()},
        "index": _save_index(sample.index),
        "clusters": sample.sampling.units if sample.sampling.is_clustered else None,
        "survey": fields_of(sample.sampling) if isinstance(sample.sampling, Survey) else None,
        "external": sample.external and save_sample(sample.external),
        "other_imputations": [save_sample(other) for other in sample.other_imputations],
    }


def load_sample(saved: Fields) -> Sample:
    index = _load_index(saved["index"])
    return Sample(
        values={name: _load_column(column) for name, column in saved["values"].items()},
        index=index,
        weights=saved["weights"],
        sampling=Survey(**saved["survey"]) if saved["survey"] else rows_or_clusters(len(index), saved["clusters"]),
        dropped=saved["dropped"],
        offset=saved["offset"],
        external=saved["external"] and load_sample(saved["external"]),
        notes=saved["notes"],
        other_imputations=tuple(map(load_sample, saved["other_imputations"])),
    )


def _save_column(column: Column) -> Array | Fields:
    if not isinstance(column, pd.Categorical):
        return column
    return {"codes": np.asarray(column.codes), "categories": column.categories.tolist(), "ordered": column.ordered}


def _load_column(saved: Array | Fields) -> Column:
    if isinstance(saved, dict):
        return pd.Categorical.from_codes(**saved)
    return saved


def _save_index(index: pd.Index) -> Fields:
    labels = index.to_numpy() if index.dtype.kind in "if" else index.tolist()
    return {"labels": labels, "names": list(index.names)}


def _load_index(saved: Fields) -> pd.Index:
    index = pd.Index(saved["labels"])
    if index.nlevels == len(saved["names"]):
        return index.set_names(saved["names"])
    return index
