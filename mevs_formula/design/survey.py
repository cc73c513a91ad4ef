"""From ``strata=``, ``groups=`` and ``fpc=`` to a survey design."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, listed
from ..sampling.survey import Survey
from .sample import as_numbers

#: Either of these arguments makes the design a survey's.
SURVEY_ARGUMENTS = ("strata", "fpc")
FPC_MEANS = "Give each stratum's number of PSUs in the population, or else the fraction of them that was drawn."


def read_survey(arguments: Mapping[str, pd.Series], keep: Array) -> tuple[Survey, pd.Index]:
    """The design of the rows in the mask ``keep``, and each of its units' stratum and PSU as the data name them.

    The ``arguments`` cover every row of the frame. A row that is not kept still shows that its PSU was drawn.
    """
    nobs = len(keep)
    strata = arguments.get("strata", pd.Series(np.ones(nobs)))
    groups = arguments.get("groups", pd.Series(np.arange(nobs)))
    stratum_of_row, stratum_names = pd.factorize(strata)
    group_of_row, _ = pd.factorize(groups)
    is_placed = (stratum_of_row >= 0) & (group_of_row >= 0)
    # PSUs are nested in their strata, so the same name in two strata is two PSUs.
    psu_of_row = stratum_of_row * nobs + group_of_row
    drawn = np.unique(psu_of_row[is_placed]) // nobs
    present, sizes = np.unique(drawn, return_counts=True)
    names = [str(name) for name in stratum_names[present]]

    numbers, psus = pd.factorize(psu_of_row[keep])
    fractions = np.zeros(len(sizes))
    if "fpc" in arguments:
        in_stratum = present.searchsorted(stratum_of_row[is_placed])
        fractions = _fractions(arguments["fpc"][is_placed], in_stratum, sizes, names)
    survey = Survey(numbers, present.searchsorted(psus // nobs), sizes.astype(float), fractions)
    _require_variance(survey, names, has_strata="strata" in arguments)

    _, first_rows = np.unique(numbers, return_index=True)
    rows = np.flatnonzero(keep)[first_rows]
    if "strata" not in arguments:
        return survey, pd.Index(groups.iloc[rows])
    return survey, pd.MultiIndex.from_arrays([strata.iloc[rows], groups.iloc[rows]])


def _fractions(fpc: pd.Series, in_stratum: Array, sizes: Array, names: list[str]) -> Array:
    """The fraction of each stratum's PSUs that was drawn. As in R, ``fpc`` is that or the number of them all."""
    by_stratum = pd.Series(as_numbers(fpc, "fpc")).groupby(in_stratum)
    values = by_stratum.first().to_numpy()
    _refuse_strata(by_stratum.nunique().to_numpy() > 1, names, "fpc= varies within")
    _refuse_strata(values < 0, names, "fpc= is negative in")
    # A stratum whose fpc= is blank has no rows that are used.
    if not (values > 1).any():
        return np.nan_to_num(values)
    _refuse_strata(values < sizes, names, "fpc= is less than the number of PSUs drawn in")
    return np.nan_to_num(sizes / values)


def _refuse_strata(is_at_fault: Array, names: list[str], fault: str) -> None:
    if is_at_fault.any():
        raise MEVSError(f"{fault} {_named(is_at_fault, names)}. {FPC_MEANS}")


def _named(chosen: Array, names: list[str]) -> str:
    noun = "stratum" if chosen.sum() == 1 else "strata"
    return f"{noun} {listed([name for name, is_chosen in zip(names, chosen) if is_chosen])}"


def _require_variance(survey: Survey, names: list[str], has_strata: bool) -> None:
    is_used = np.isin(np.arange(len(names)), survey.strata)
    is_lone = is_used & (survey.sizes == 1) & (survey.fractions < 1)
    if is_lone.any() and not has_strata:
        raise MEVSError("groups= has one PSU, which gives no standard errors. Drop it or use finer groups.")
    if is_lone.any():
        raise MEVSError(
            f"There is only one PSU in {_named(is_lone, names)}, which cannot show how PSUs vary. Merge it with a "
            f"similar stratum in strata=, or give it fpc=1 if it was taken with certainty. To analyse a part of the "
            f"sample, pass the whole frame and subset=."
        )
    if not survey.meat_rank:
        raise MEVSError(f"By fpc= every PSU was drawn, which leaves no sampling variance. {FPC_MEANS}")
