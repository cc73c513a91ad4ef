"""A fit's record and options, as plain data."""

from dataclasses import is_dataclass, replace

from ..measurement.summaries import ErrorPair, ErrorSize, Rates
from ..report.record import About, CurveSummary, JointTest, Record, Selection, Unselected
from ..responses.table import RESPONSES, response_named
from ..sampling.design import SamplingSummary
from ..sampling.reference import Reference
from ..screening.outcome import Screen
from ..selection.options import Options
from ..selection.penalties import PENALTIES
from ..selection.pool import Pool
from .format import Fields, fields_of
from .learnt import load_learnt, save_learnt
from .packing import pack, unpack

#: The record's lists, and the classes of their items.
LISTS = {"errors": ErrorSize, "error_pairs": ErrorPair, "rates": Rates, "smooths": CurveSummary}


def save_record(record: Record) -> Fields:
    saved = fields_of(record)
    for name in LISTS:
        saved[name] = [fields_of(item) for item in saved[name]]
    return saved | {
        "pool": _save_pool(record.pool),
        "sampling": fields_of(record.sampling),
        "reference": fields_of(record.reference),
        "selection": record.selection and fields_of(record.selection),
        "about": record.about and _save_about(record.about),
        "unselected": record.unselected and _save_unselected(record.unselected),
    }


def load_record(saved: Fields) -> Record:
    lists: Fields = {name: [kind(**item) for item in saved[name]] for name, kind in LISTS.items()}
    typed: Fields = {
        "pool": _load_pool(saved["pool"]),
        "sampling": SamplingSummary(**saved["sampling"]),
        "reference": Reference(**saved["reference"]),
        "selection": saved["selection"] and Selection(**saved["selection"]),
        "about": saved["about"] and _load_about(saved["about"]),
        "unselected": saved["unselected"] and _load_unselected(saved["unselected"]),
    }
    return Record(**saved | lists | typed)


def _save_pool(pool: Pool) -> Fields:
    if isinstance(pool, Screen):
        return fields_of(pool) | {"learnt": save_learnt(pool.learnt)}
    return fields_of(pool)


def _load_pool(saved: Fields) -> Pool:
    if "learnt" in saved:
        return replace(Screen(**saved), learnt=load_learnt(saved["learnt"]))
    return Pool(**saved)


def _save_about(about: About) -> Fields:
    name = next(response.NAME for response in RESPONSES if type(about.response) is response.SUMMARY)
    return fields_of(about) | {"response": (name, fields_of(about.response))}


def _load_about(saved: Fields) -> About:
    name, summary = saved["response"]
    return replace(About(**saved), response=response_named(name).SUMMARY(**summary))


def _save_unselected(unselected: Unselected) -> Fields:
    return fields_of(unselected) | {"test": unselected.test and fields_of(unselected.test)}


def _load_unselected(saved: Fields) -> Unselected:
    return replace(Unselected(**saved), test=saved["test"] and JointTest(**saved["test"]))


def save_options(options: Options) -> Fields:
    """A stock penalty is saved as its name and fields."""
    saved = fields_of(options) | {"seed": pack("The seed", options.seed)}
    for name, kind in PENALTIES.items():
        if is_dataclass(options.penalty) and type(options.penalty) is kind:
            return saved | {"penalty": (name, fields_of(options.penalty))}
    return saved | {"penalty": pack("The penalty", options.penalty)}


def load_options(saved: Fields) -> Options:
    if isinstance(saved["penalty"], tuple):
        name, arguments = saved["penalty"]
        penalty = PENALTIES[name](**arguments)
    else:
        penalty = unpack("The penalty", saved["penalty"])
    return replace(Options(**saved), penalty=penalty, seed=unpack("The seed", saved["seed"]))
