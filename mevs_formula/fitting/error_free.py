"""The fit that takes the covariates as they are. Every corrected fit starts from it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import Array, symmetric, whitener
from ..design.data import ModelData
from ..design.matrices import Design
from ..exceptions import InsufficientDataError, NoRootError
from ..sampling.rows import IndependentRows
from ..scores.corrected import Corrected
from ..scores.system import System
from ..smoothing.smoothness import choose_smoothness
from ..solving.root import Root, continue_root, find_root
from .assemble import error_free_system, roughness_of

#: Precision, in row SDs, of a root that is only a starting point.
ROUGH = 1e-4
POISSON_ADVICE = 'The counts may not be overdispersed, which puts alpha at 0: use family="poisson".'


def scale_of(data: ModelData, system: System, params: Array, edf: float) -> float:
    """The dispersion that a spline's penalty is weighed against."""
    mean_only = isinstance(system.score.base, Corrected) and data.settings.conventions.smooths_against_overdispersion
    if not (data.family.estimates_scale or mean_only):
        return 1.0
    return max(abs(system.overdispersion(params)), 1e-12 * system.noise**2) * system.nobs / max(system.nobs - edf, 1)


def smoothed(
    data: ModelData, root: Root[System], tolerance: float, solve: Callable[[System, Array], Root[System]] = find_root
) -> Root[System]:
    if (roughness := roughness_of(data, len(root.params))) is None:
        return root
    sampling = data.sample.sampling if data.settings.conventions.smooths_by_cluster else IndependentRows(data.nobs)
    return choose_smoothness(root, roughness, partial(scale_of, data, root.equations), sampling, tolerance, solve)


@np.errstate(all="ignore")
def solve_error_free(data: ModelData, design: Design, final: bool, with_alpha: bool = True) -> Root[System]:
    """Unless ``final``, the root and the smoothness are only as precise as a starting point needs."""
    if data.has_misclassification and data.corrected_share:
        return _correct_misclassification(
            data, design, final, solve_error_free(data.partly_corrected(0.0), design, False, with_alpha)
        )
    return data.response.solve_ordinary(data, design, final, with_alpha)


def polished(data: ModelData, equations: System, start: Array, final: bool) -> Root[System]:
    """The root from that start, with the splines' smoothness chosen. Raises ``Stalled`` if there is none."""
    root = find_root(equations, start, 0.0 if final else ROUGH)
    return smoothed(data, root, 1e-5 if final else 0.1)


def _correct_misclassification(data: ModelData, design: Design, final: bool, naive: Root[System]) -> Root[System]:
    def solve_at(share: float, params: Array) -> Root[System]:
        equations = error_free_system(data.partly_corrected(share), design, params, naive.equations)
        return find_root(equations, params, 0.0 if final and share == 1 else ROUGH)

    try:
        root = smoothed(data, continue_root(solve_at, naive.params), 1e-5 if final else 0.1)
    except NoRootError:
        labels = ", ".join(own.label for own in data.declared.nonzero.misclassifications)
        raise NoRootError(
            f"No root was found with the misclassification of {labels} undone. In some group of rows the rates leave "
            f"no true cases at all, so a coefficient is infinite. Check the rates, or simplify the formula."
        ) from None
    refuse_no_overdispersion(data, root.equations, root.params)
    return root


def refuse_no_overdispersion(data: ModelData, system: System, params: Array) -> None:
    """The equation for log(alpha) also vanishes as alpha does, which is no root."""
    if data.family.estimates_alpha and system.dispersion(params, np.inf) * data.y.mean() < 1e-3:
        raise NoRootError(f"No root was found. {POISSON_ADVICE}")


def refuse_separation(
    first_information: Array, last_information: Array, names: list[str], what: str = "the response"
) -> None:
    """Under separation the information in some direction drains away as Newton's method runs."""
    try:
        rotation = whitener(first_information)
        ratios, directions = np.linalg.eigh(symmetric(rotation.T @ last_information @ rotation))
    except np.linalg.LinAlgError:
        return
    if (ratios > 1e-8).all():
        return
    drained = rotation @ directions[:, ratios <= 1e-8]
    share = np.linalg.norm(drained, axis=1) * np.sqrt(np.diag(first_information))
    share[[i for i, name in enumerate(names) if name == "Intercept" and len(names) > 1]] = 0
    culprits = list(dict.fromkeys(names[i] for i in np.argsort(-share) if share[i] > 0.05 * share.max()))
    raise InsufficientDataError(
        f"Separation: {', '.join(culprits[:6])} predicts {what} perfectly in some rows, so a coefficient "
        f"is infinite. Remove the term, merge its levels or collect more data."
    )


def first_ridge(data: ModelData, information: Array) -> Array:
    roughness = roughness_of(data, data.size)
    return roughness.first_ridge(information) if roughness else np.zeros(data.size)
