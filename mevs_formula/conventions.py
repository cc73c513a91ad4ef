"""The choices in which a saved model may differ from a new one, so that it stays the analysis it was."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Conventions:
    """How a model treats its data. A new model has them all; a saved one has those that it was fitted with."""

    # Learning the errors.

    #: The study's design is checked, and followed where it is not the simple one: replicates that differ or were
    #: chosen, and readings that are biased.
    follows_the_design: bool = True
    #: The covariance of two errors is estimated where the data show it.
    learns_error_covariances: bool = True
    #: What is learnt about an error conditions on the whole of each smooth, the strata, offsets and row SDs.
    conditions_on_everything: bool = True
    #: A reading that is copied to several rows of a cluster counts once.
    counts_copies_once: bool = True
    #: Validated rows that were chosen on the reading are tested for a bias in it.
    tests_chosen_rows: bool = True
    #: A repeat that only the rows with a chosen repeat have counts as chosen too.
    inherits_choice: bool = True

    # Choosing and solving a method.

    #: Poisson counts take the corrected score by default, and not the conditional one.
    corrects_counts: bool = True
    #: The structural score is the default where the efficient one does badly or does not apply.
    prefers_structural: bool = True
    #: ``method="auto"`` goes on with the structural score if another finds no root.
    falls_back: bool = True
    #: The efficient score's search for a root has a budget.
    budgets_efficient_score: bool = True
    #: The efficient score interpolates between Chebyshev points, where the model is well conditioned.
    interpolates_by_chebyshev: bool = True
    #: A corrected Gaussian fit says when weighting its rows would gain much.
    suggests_weighting: bool = True
    #: The Gaussian corrected score allows for the share of the error that many exact columns absorb.
    allows_for_leverage: bool = True
    #: A root is accepted only on the branch that starts at the naive fit.
    stays_on_branch: bool = True
    #: With very many rows, the true values' mixture is sought on cells of them.
    pools_rows_for_mixture: bool = True
    #: ``method="auto"`` goes on with the structural score if a model that is linear in the true values has no root.
    falls_back_if_linear: bool = True
    #: Error bars on the response set a floor on the SEs, and weight the naive fit.
    trusts_error_bars: bool = True
    #: The constant is an instrument only in a model that has one.
    instruments_as_written: bool = True
    #: Times to an event are tied by their distance on the scale of all the times, which also ties those near 0.
    ties_on_common_scale: bool = True

    # Smoothing and selecting.

    #: A spline's smoothness allows for the clusters.
    smooths_by_cluster: bool = True
    #: Under a corrected score, a spline's smoothness allows for overdispersion in every family.
    smooths_against_overdispersion: bool = True
    #: The plug-in loss compares negative binomial deviances at the full fit's alpha.
    compares_at_one_alpha: bool = True
    #: With clusters, the criteria's n is the effective one.
    counts_effective_rows: bool = True
    #: A search among very many terms also takes those that it selects with the errors ignored.
    searches_naively_too: bool = True
