"""Coding the response as R does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..families.family import Family
from .categorical import Coded, is_categorical
from .frames import Values
from .recipe import Recipe, require_finite
from .syntax import text_of


@dataclass(frozen=True)
class Response:
    name: str
    #: For a binomial family, the number of successes.
    y: Array
    trials: Array
    #: The outcome whose probability is modelled, if the response is categorical.
    modelled: str | None = None


def read_response(recipe: Recipe, values: Values, nobs: int, family: Family) -> Response:
    node = recipe.spec.response
    name, ones = text_of(node), np.ones(nobs)
    result = recipe.evaluate(node, values)
    if family.kind != "binomial":
        if isinstance(result, pd.Categorical) or (np.ndim(result) == 2 and result.shape[1] == 2):
            raise MEVSError(f'The response {name} is not one numeric column. Did you mean family="binomial"?')
        role = 'The response (unless family="binomial")'
        return Response(name, np.array(recipe.vector(node, values, nobs, role)), ones)
    if np.shape(result) == (nobs, 2):
        counts = recipe.evaluate.numbers(node, values, "The response")
        require_finite(counts, name)
        if (counts < 0).any() or (not family.quasi and (counts != np.round(counts)).any()):
            raise MEVSError(f"{name} must hold whole numbers of successes and of failures, none negative.")
        return Response(name, counts[:, 0].copy(), counts.sum(axis=1))
    if np.ndim(result) == 1 and is_categorical(result if hasattr(result, "dtype") else np.asarray(result)):
        coding = recipe.learn_factor(node, values, nobs)
        baseline, *others = coding["levels"]
        if len(others) > 1:
            recipe.cautions.append(
                f"The response {name} has {len(others) + 1} levels. As in R, {baseline!r} counts as failure "
                f'and all others as success; to choose, write I({name} == "level").'
            )
        modelled = others[0] if len(others) == 1 else f"not {baseline}"
        return Response(name, 1 - Coded(result, coding)[0], ones, modelled)
    y = np.array(recipe.vector(node, values, nobs, "The response"))
    if family.quasi and ((y < 0) | (y > 1)).any():
        raise MEVSError(f"The response {name} must lie between 0 and 1. Write cbind(successes, failures) for counts.")
    if not family.quasi and (odd := (y != 0) & (y != 1)).any():
        raise MEVSError(
            f"The response {name} must be 0 or 1 in a binomial model, but holds {y[odd][0]:g}. Write "
            f"cbind(successes, failures) for counts and proportions, or factor({name}) for other codes."
        )
    return Response(name, y, ones)
