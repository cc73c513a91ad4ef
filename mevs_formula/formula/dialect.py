"""The switches that decide what an expression means, where more than one meaning is supported."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """A choice among the meanings of an expression. A saved model keeps the one with which it was fitted."""

    #: ``<`` and its kin order text as a dictionary does, and refuse a factor that has no order. Otherwise both go by
    #: code point, unless the left side is an ordered factor.
    collates_text: bool = True
    #: ``x[1]`` is refused, because R counts from 1 and Python from 0. Otherwise it counts from 0.
    refuses_positional_index: bool = True
    #: A call such as ``contr.sum(3)`` is evaluated. Otherwise it gives NULL, and only the learnt matrix is used.
    evaluates_contrasts: bool = True
    #: ``round()`` picks the nearer of the two candidates as doubles, as R does. Otherwise it is NumPy's.
    rounds_as_r: bool = True
    #: ``factor()`` takes all of R's arguments and can give an ordered factor. Otherwise its result has no order.
    factor_keeps_order: bool = True
    #: ``x.astype(str)`` writes values as levels are named, so 1.0 is "1". Otherwise pandas writes them, as "1.0".
    astype_gives_level_names: bool = True
