"""Coding a GLM's response as R does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...design.sample import Sample
from ...design.spec import ModelSpec, require_finite
from ...exceptions import MEVSError
from ...families.family import Family
from ...formula.contrasts import FactorColumns, is_categorical
from ...formula.syntax import text_of

#: A proportion times its trials is taken as a whole number if it is this near one, as it is when it was printed.
NEARLY_WHOLE = 1e-3


@dataclass(frozen=True)
class CodedResponse:
    """A response as numbers. For a binomial family ``y`` counts the successes. Both arrays are (n,)."""

    y: Array
    trials: Array
    #: The outcome whose probability is modelled, if the response is categorical.
    modelled: str | None = None
    weights_are_trials: bool = False


def code_response(spec: ModelSpec, sample: Sample, family: Family) -> CodedResponse:
    """The formula's response in the sample's rows."""
    node = spec.formula.response
    result = spec.evaluate(node, sample.values)
    has_two_columns = np.shape(result)[1:] == (2,)
    if family.kind != "binomial":
        if isinstance(result, pd.Categorical) or has_two_columns:
            raise MEVSError(f'The response {text_of(node)} is not one numeric column. Did you mean family="binomial"?')
        y = spec.vector(node, sample.values, sample.nobs, 'The response (unless family="binomial")')
        return CodedResponse(np.array(y), np.ones(sample.nobs))
    if np.shape(result) == (sample.nobs, 2):
        return _successes_and_failures(spec, sample, family)
    if np.ndim(result) == 1 and is_categorical(result if hasattr(result, "dtype") else np.asarray(result)):
        return _categories(spec, sample)
    return _proportions(spec, sample, family)


def _successes_and_failures(spec: ModelSpec, sample: Sample, family: Family) -> CodedResponse:
    name = text_of(spec.formula.response)
    counts = spec.evaluate.numbers(spec.formula.response, sample.values, "The response")
    require_finite(counts, name)
    are_whole = (counts == np.round(counts)).all()
    if (counts < 0).any() or not (are_whole or family.quasi):
        raise MEVSError(f"{name} must hold whole numbers of successes and of failures, none negative.")
    return CodedResponse(counts[:, 0].copy(), counts.sum(axis=1))


def _categories(spec: ModelSpec, sample: Sample) -> CodedResponse:
    node = spec.formula.response
    coding = spec.learn_factor(node, sample.values, sample.nobs)
    baseline, *others = coding["levels"]
    modelled = others[0] if len(others) == 1 else f"not {baseline}"
    if len(others) > 1:
        spec.cautions.append(
            f"The response {text_of(node)} has {len(others) + 1} levels. As in R, {baseline!r} counts as failure "
            f'and all others as success; to choose, write I({text_of(node)} == "level").'
        )
    is_baseline = FactorColumns(spec.evaluate(node, sample.values), coding)[0]
    return CodedResponse(1 - is_baseline, np.ones(sample.nobs), modelled)


def _proportions(spec: ModelSpec, sample: Sample, family: Family) -> CodedResponse:
    name = text_of(spec.formula.response)
    y = np.array(spec.vector(spec.formula.response, sample.values, sample.nobs, "The response"))
    outside = y[(y < 0) | (y > 1)]
    if len(outside):
        raise MEVSError(
            f"The response {name} must be 0 or 1 in a binomial model, or a proportion, but holds {outside[0]:g}. "
            f"Write cbind(successes, failures) for counts, or factor({name}) for other codes."
        )
    fractions = y[(y != 0) & (y != 1)]
    trials = None if sample.sampling.is_survey else sample.weights
    could_be_trials = trials is not None and bool((trials == np.round(trials)).all())
    # Decided once, so that a resample is read as the data were.
    are_trials = spec.learnt.response.setdefault("trials", len(fractions) > 0 and could_be_trials)
    if are_trials and trials is not None:
        successes = y * trials
        if family.quasi:
            return CodedResponse(successes, trials, weights_are_trials=True)
        if np.abs(successes - np.round(successes)).max() <= NEARLY_WHOLE:
            return CodedResponse(np.round(successes), trials, weights_are_trials=True)
    if len(fractions) and not family.quasi:
        raise MEVSError(
            f"The response {name} must be 0 or 1 in a binomial model, but holds {fractions[0]:g}. For a "
            f"proportion, give weights= the whole numbers of trials, such that the successes are whole too; or write "
            f'cbind(successes, failures); or, with no trials, use family="quasibinomial".'
        )
    return CodedResponse(y, np.ones(sample.nobs))
