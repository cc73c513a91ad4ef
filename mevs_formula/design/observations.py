"""The response and the weights, which a model has however many terms it has."""

from functools import cached_property

import numpy as np

from ..families.risk_sets import RiskSets
from ..formula.frames import Values
from .response import read_response
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec
from .survival import leave_out_absorbed


class Observations:
    """A sample's response and weights, checked."""

    #: The columns, with each me() variable at its observed value.
    values: Values

    def __init__(self, spec: ModelSpec, sample: Sample, settings: Settings) -> None:
        self.spec, self.sample, self.settings = spec, sample, settings
        self.family, self.nobs = settings.family, sample.nobs
        self.response = read_response(spec, sample, settings)
        self.family.check_response(self.response.y, self.response.trials, self.response.name)
        self.case_weights = given = None if self.response.took_weights else sample.weights
        #: Case weights with mean 1: one for each row, and the same cut to length 1 if there are none.
        self.row_weights = np.ones(self.nobs) if given is None else given / given.mean()
        self.weights = self.row_weights[: 1 if given is None else None]
        self.y, self.trials = self.response.y, self.response.trials
        self.side_offset = 0.0 if sample.offset is None else sample.offset
        self.cautions: list[str] = []

    def learn_columns(self) -> None:
        self.spec.learn(self.values, self.nobs)
        if self.response.times and self.spec.formula.strata:
            leave_out_absorbed(self.spec, self.values, self.response.times.strata)

    @cached_property
    def risk_sets(self) -> RiskSets | None:
        if (own := self.response.times) is None:
            return None
        return RiskSets.of(own.start, own.stop, own.event, own.strata, self.row_weights, self.settings.ties)

    @property
    def sample_size(self) -> int:
        """The rows, or a Cox model's events."""
        return int(self.y.sum()) if self.response.times else self.nobs

    @cached_property
    def is_binary(self) -> bool:
        """Whether the response's mean is its whole law."""
        return self.family.kind == "binomial" and self.trials.max() <= 1 and bool(np.isin(self.y, (0, 1)).all())
