"""What a method is."""

from collections.abc import Callable
from dataclasses import dataclass

from ..design.data import ModelData
from ..fitting.model_fit import ModelFit
from ..offers import Offer
from ..progress import Tick, no_progress
from ..selection.options import Seed


@dataclass(frozen=True)
class Problem:
    """What a method is given to solve."""

    method: "Method"
    data: ModelData
    seed: Seed
    #: To be called at each step of a long solution.
    tick: Tick


def always(data: ModelData) -> bool:
    return True


def never(data: ModelData) -> bool:
    return False


def _accept(data: ModelData) -> None:
    """The check of a method that applies wherever it is offered what it needs."""


@dataclass(frozen=True)
class Method:
    """A way of estimating the full model: one row of the table in ``methods/table.py``.

    All that the package knows of a method is declared here. Nothing depends on its ``name``.
    """

    name: str
    #: Its name in the summary, and what the summary says that it assumes of the error and the true values.
    title: str
    assumes: str
    solve: Callable[[Problem], ModelFit]

    #: What it assumes of a response that leaves that to the method.
    assumes_of_response: str = "the response's mean"
    #: What the response must offer it, or any one of which will do.
    needs: Offer = Offer.MEAN
    #: What it can build on to correct an error. Each error must offer one of these.
    allows: frozenset[Offer] = frozenset({Offer.VARIANCE})
    #: Raises if it does not apply for some further reason.
    check: Callable[[ModelData], None] = _accept

    #: Whether ``method="auto"`` takes it, if no earlier row was taken.
    is_default: Callable[[ModelData], bool] = never
    #: Whether a request for it is served by the default, which is what it comes to for these data.
    gives_way: Callable[[ModelData], bool] = never
    #: Whether ``method="auto"`` goes on with the table's last resort, if this one finds no root.
    may_fall_back: Callable[[ModelData], bool] = never
    #: Whether ``compare()`` shows it unasked.
    is_worth_comparing: Callable[[ModelData], bool] = always
    #: Whether ``method=`` may name it. The others follow from the formula.
    can_be_requested: bool = True

    #: False if it takes the readings for the true values.
    corrects: bool = True
    #: Whether some bias remains however large the sample.
    is_approximate: bool = False
    #: Whether it weights the rows by their precision.
    weights_rows: bool = False
    #: Whether it simulates, and so has no equations to penalise and no one answer to remember.
    simulates: bool = False
    #: Whether a repetition of its fit, as on a resample, must ask for it, since "auto" might end with another.
    is_repeated_by_request: bool = False

    def suits(self, offers: frozenset[Offer]) -> bool:
        """Whether a response with those ``offers`` has what it needs."""
        return any(offer in self.needs for offer in offers)

    def fit(self, data: ModelData, seed: Seed = None, tick: Tick = no_progress) -> ModelFit:
        """Its full fit, with no check and no fallback."""
        return self.solve(Problem(self, data, seed, tick))


def has_only_misclassification(data: ModelData) -> bool:
    """With no continuous error, every score that corrects a factor by its matrix is the same."""
    return data.has_misclassification and not data.latent


def has_only_error_bars(data: ModelData) -> bool:
    """With no error in a covariate, all that is left to do is to weight the rows."""
    return data.error_bars is not None and not data.latent


def has_instrument(data: ModelData) -> bool:
    return any(Offer.INSTRUMENT in error.offers for error in data.errors.variables)


def may_fall_back_if_linear(data: ModelData) -> bool:
    """Where many terms or errors may be why there is no root, fitting fewer is the better and far faster remedy."""
    if data.may_fail_by_crowding:
        return False
    return bool(data.latent) and data.settings.conventions.falls_back_if_linear
