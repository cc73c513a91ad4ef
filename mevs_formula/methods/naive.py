"""The ordinary fit: right if no variable has error, and otherwise there for comparison."""

from typing import Any

from ..design.data import MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL, ModelData
from .error_free import solve_error_free
from .method import Method
from .model_fit import ModelFit


def _solve(data: ModelData, seed: Any = None, tick: Any = None) -> ModelFit:
    """The usual fit to a response with error bars weights each row by its inverse variance, if none is 0."""
    bars = data.response_error
    if bars and bars.variances.all() and data.settings.conventions.trusts_error_bars:
        data = data.reweighted(1 / bars.variances)
    root = solve_error_free(data, data.observed_design, final=True)
    return ModelFit(data, root, METHOD if data.latent or data.has_misclassification else GLM)


METHOD = Method(
    "naive",
    "naive: the error is ignored (approximate, biased)",
    "the response's mean, and no error",
    _solve,
    corrects="",
    allows={MISCLASSIFIED_COVARIATE, MISCLASSIFIED_RESPONSE, SURVIVAL},
)
GLM = Method(
    "glm", "ordinary score (no covariate has error)", "the response's mean", _solve, corrects="", allows={SURVIVAL}
)
