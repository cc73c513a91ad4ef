"""The response and the weights, which a model has however many terms it has."""

from functools import cached_property

import numpy as np

from .._arrays import Array
from ..formula.frames import Values
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec
from .strata import leave_out_absorbed

#: With fewer observations than this for each column, a full fit may fail for no other reason.
CROWDED = 10
#: With fewer terms or observations than these, a failure is a mistake in the model and no matter of crowding.
CROWDED_TERMS = 20
FEWEST_ROWS = 20


class Observations:
    """A sample's response and weights, checked."""

    #: The columns, with each me() variable at its observed value.
    values: Values
    #: Of the parametric coefficients.
    names: list[str]

    def __init__(self, spec: ModelSpec, sample: Sample, settings: Settings) -> None:
        self.spec = spec
        self.sample = sample
        self.settings = settings
        self.family = settings.family
        self.nobs = sample.nobs
        self.response = settings.response.read(spec, sample, settings)
        self.y = self.response.y
        self.trials = self.response.trials
        self.case_weights = self.response.case_weights
        #: The case weights with mean 1, (n,); and the same cut to length 1 if there are none.
        self.row_weights = self.response.row_weights
        self.weights = self.row_weights
        if self.case_weights is None:
            self.weights = self.row_weights[:1]
        #: ``offset=`` plus the log of ``exposure=``.
        self.argument_offset: Array | float = 0.0 if sample.offset is None else sample.offset
        self.cautions: list[str] = []

    def learn_columns(self) -> None:
        """Have the spec learn its columns from ``values``."""
        self.spec.learn(self.values, self.nobs)
        if self.response.strata and self.spec.formula.strata:
            leave_out_absorbed(self.spec, self.values, self.response.strata)

    @cached_property
    def sample_size(self) -> int:
        """The number of rows that the response counts."""
        return int(np.count_nonzero(self.response.counted))

    @property
    def is_binary(self) -> bool:
        return self.response.is_binary

    @property
    def can_be_crowded(self) -> bool:
        """Whether there are terms enough to screen, and a response and rows that allow it."""
        has_enough = len(self.spec.formula.terms) >= CROWDED_TERMS and self.sample_size >= FEWEST_ROWS
        return has_enough and self.response.has_affine_score

    def is_crowded(self, width: int) -> bool:
        """Whether so many columns may be why a full fit fails. A 0/1 response counts by its rarer outcome."""
        if not self.can_be_crowded:
            return False
        size = self.sample_size
        if self.is_binary:
            size = min(self.y.sum(), self.nobs - self.y.sum())
        return width * CROWDED > size
