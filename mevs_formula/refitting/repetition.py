"""An analysis, ready to be repeated."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..design.readings import Assumed
from ..design.sample import Sample
from ..design.settings import Settings
from ..design.spec import ModelSpec
from ..fitting.model_fit import ModelFit
from ..measurement.stated_uncertainty import Redrawn
from ..methods.analysis import Analysis
from ..methods.solve import as_used
from ..methods.table import METHODS
from ..report.record import Record
from ..selection.options import Choice, Options
from ..selection.selector import Selector


@dataclass(frozen=True)
class Repetition:
    """All that repeating a fit needs, and little enough to be sent to another process."""

    kind: type[Analysis]
    spec: ModelSpec
    sample: Sample
    settings: Settings
    options: Options
    choice: Choice
    #: Which of the pool's coefficients the fit kept.
    kept: Array
    #: ``at_means``, if it is the same in every repetition.
    shared_at_means: Array | None

    @classmethod
    def of(cls, analysis: Analysis, record: Record, options: Options, choice: Choice) -> "Repetition":
        """The repetition of the fit that the ``record`` describes."""
        data = analysis.data
        settings = as_used(data.settings, METHODS[record.method])
        kept = record.widened(record.kept)
        return cls(type(analysis), data.spec, data.sample, settings, options, choice, kept, analysis.at_means(kept))

    def selector(self, assumed: Assumed | None = None) -> Selector:
        """The whole analysis again, with any ``assumed`` sizes of the errors."""
        analysis = self.kind.of(self.spec, self.sample, self.settings, assumed)
        return analysis.selector(self.options, self.choice)

    def redrawn_sizes(self, random: np.random.Generator) -> Assumed:
        """A draw of each stated size that has an ``se=``."""
        declarations = self.spec.formula.declarations
        uncertain = [label for label, declared in declarations.items() if "se" in declared.arguments]
        return {label: Redrawn(random.standard_normal()) for label in uncertain}

    def at_means(self, selector: Selector) -> Array:
        """The matrix that gives that repetition's coefficients the meaning of the fit's."""
        if self.shared_at_means is not None:
            return self.shared_at_means
        # Each repetition fits other terms.
        assert isinstance(selector.full, ModelFit)
        return selector.full.data.at_means(self.kept[selector.pool.positions])
