"""Misclassification at rates that the user states, in a factor or in a binary response."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..offers import Offer
from .interface import Role
from .learning.study import Readings
from .matrices import stated_matrices
from .misclassification import RATE_ARGUMENTS, Misclassification


class StatedMisclassification(Misclassification):
    """A factor with ``sensitivity=`` and ``specificity=``, or ``matrix=``. Its readings are level numbers."""

    @classmethod
    def read(cls, readings: Readings) -> Misclassification | None:
        numbers = readings.values[:, : readings.study.nobs]
        indicators = numbers == np.arange(len(readings.levels))[:, None]
        return cls._with_rates(readings, indicators.astype(float))

    @classmethod
    def _with_rates(cls, readings: Readings, observed: Array) -> Misclassification:
        matrices = stated_matrices(readings.label, readings.levels, readings.arguments)
        source = "given" if matrices.shape[2] == 1 else "given by row"
        return cls(readings.label, source, readings.levels, observed, matrices)


class MisclassifiedResponse(StatedMisclassification):
    """A binomial response with such rates. Its readings are proportions, and ``trials`` is among its arguments."""

    ROLE = Role.RESPONSE

    @classmethod
    def read(cls, readings: Readings) -> Misclassification | None:
        if readings.arguments.keys().isdisjoint(RATE_ARGUMENTS):
            return None
        (proportions,) = readings.values
        error = cls._with_rates(readings, np.array([1 - proportions, proportions]))
        return replace(error, trials=readings.arguments["trials"])

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.RESPONSE_RATES})

    @property
    def description(self) -> str:
        return "a misclassified response"
