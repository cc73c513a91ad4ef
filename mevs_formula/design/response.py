"""Coding the response as R does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.contrasts import Coded, is_categorical
from ..formula.syntax import text_of
from .sample import Sample
from .settings import Settings
from .spec import ModelSpec, require_finite
from .survival import Times, read_times


@dataclass(frozen=True)
class Response:
    """The response, coded as numbers."""

    name: str
    #: For a binomial family, the number of successes.
    y: Array
    trials: Array
    #: The outcome whose probability is modelled, if the response is categorical.
    modelled: str | None = None
    #: Whether weights= gave the trials behind a proportion, and so are no weights.
    took_weights: bool = False
    #: For a Cox model, whose ``y`` is the event.
    times: Times | None = None

    @property
    def per_trial(self) -> Array:
        return self.y / np.maximum(self.trials, 1)

    @property
    def columns(self) -> Array:
        return self.per_trial[None] if self.times is None else np.array([self.y, self.times.stop])


def read_response(spec: ModelSpec, sample: Sample, settings: Settings) -> Response:
    values, nobs, family = sample.values, sample.nobs, settings.family
    node = spec.formula.response
    name, ones = text_of(node), np.ones(nobs)
    if spec.formula.survival:
        times = read_times(spec, sample, settings.conventions.ties_on_common_scale)
        return Response(name, times.event, ones, times=times)
    result = spec.evaluate(node, values)
    if family.kind != "binomial":
        if isinstance(result, pd.Categorical) or (np.ndim(result) == 2 and result.shape[1] == 2):
            raise MEVSError(f'The response {name} is not one numeric column. Did you mean family="binomial"?')
        role = 'The response (unless family="binomial")'
        return Response(name, np.array(spec.vector(node, values, nobs, role)), ones)
    if np.shape(result) == (nobs, 2):
        counts = spec.evaluate.numbers(node, values, "The response")
        require_finite(counts, name)
        if (counts < 0).any() or (not family.quasi and (counts != np.round(counts)).any()):
            raise MEVSError(f"{name} must hold whole numbers of successes and of failures, none negative.")
        return Response(name, counts[:, 0].copy(), counts.sum(axis=1))
    if np.ndim(result) == 1 and is_categorical(result if hasattr(result, "dtype") else np.asarray(result)):
        coding = spec.learn_factor(node, values, nobs)
        baseline, *others = coding["levels"]
        if len(others) > 1:
            spec.cautions.append(
                f"The response {name} has {len(others) + 1} levels. As in R, {baseline!r} counts as failure "
                f'and all others as success; to choose, write I({name} == "level").'
            )
        modelled = others[0] if len(others) == 1 else f"not {baseline}"
        return Response(name, 1 - Coded(result, coding)[0], ones, modelled)
    y = np.array(spec.vector(node, values, nobs, "The response"))
    if (odd := (y < 0) | (y > 1)).any():
        raise MEVSError(
            f"The response {name} must be 0 or 1 in a binomial model, or a proportion, but holds {y[odd][0]:g}. "
            f"Write cbind(successes, failures) for counts, or factor({name}) for other codes."
        )
    fractional, trials = ((y != 0) & (y != 1)).any(), sample.weights
    counted = trials is not None and bool((trials == np.round(trials)).all())
    # Decided once, so that a resample is read as the data were.
    if spec.learnt.setdefault("trials", bool(fractional and counted)) and trials is not None:
        hits = y * trials
        if family.quasi or np.abs(hits - np.round(hits)).max() <= 1e-3:
            return Response(name, hits if family.quasi else np.round(hits), trials, took_weights=True)
    if fractional and not family.quasi:
        raise MEVSError(
            f"The response {name} must be 0 or 1 in a binomial model, but holds {y[(y != 0) & (y != 1)][0]:g}. For a "
            f"proportion, give weights= the whole numbers of trials, such that the successes are whole too; or write "
            f'cbind(successes, failures); or, with no trials, use family="quasibinomial".'
        )
    return Response(name, y, ones)
