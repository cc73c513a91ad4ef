"""The choices in which a saved model may differ from a new one, so that it stays the analysis it was."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Conventions:
    """How a model treats its data. A new model has them all; a saved one has those that it was fitted with."""

    #: What is learnt about an error conditions on the whole of each smooth, the strata, offsets and row SDs.
    conditions_on_everything: bool = True
    #: A reading that is copied to several rows of a cluster counts once.
    counts_copies_once: bool = True
    #: Validated rows that were chosen on the reading are tested for a bias in it.
    tests_chosen_rows: bool = True
    #: The Gaussian corrected score allows for the share of the error that many exact columns absorb.
    allows_for_leverage: bool = True
    #: A root is accepted only on the branch that starts at the naive fit.
    stays_on_branch: bool = True
    #: ``method="auto"`` goes on with the structural score if a model that is linear in the true values has no root.
    falls_back_if_linear: bool = True
    #: A screen takes the terms that the naive search selects too.
    screens_naively_too: bool = True
    #: With clusters, the criteria's n is the effective one.
    counts_effective_rows: bool = True
    #: Error bars on the response set a floor on the SEs, and weight the naive fit.
    trusts_error_bars: bool = True
    #: The constant is an instrument only in a model that has one.
    instruments_as_written: bool = True
    #: Survival times are tied by their distance on the scale of all the times, which also ties those near 0.
    ties_on_common_scale: bool = True

    @classmethod
    def none(cls) -> "Conventions":
        return cls(**{field.name: False for field in fields(cls)})
