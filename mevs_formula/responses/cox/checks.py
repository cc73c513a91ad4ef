"""Terms whose effects a Cox model cannot tell from its baseline hazard."""

from ...design import checks
from ...design.data import ModelData
from ...design.strata import Strata
from ...exceptions import MEVSError


def check_design(data: ModelData, strata: Strata) -> None:
    """The baseline hazards absorb a constant in each stratum, so the columns must vary within those."""
    for curve in data.curves:
        if curve.is_kernel:
            raise MEVSError(f'In a Cox model, {curve.term.label} must be a spline. Drop bs="kernel".')

    names = data.linear_names
    columns = data.observed_design.matrices[0]
    within = strata.within(columns)
    for name, column, left in zip(names, columns, within):
        if column.any() and left @ left <= checks.COLLINEAR * (column @ column):
            where = "within each stratum" if strata.count > 1 else "in the rows used"
            raise MEVSError(f"{name} is constant {where}, or nearly so, and the baseline hazard absorbs it. Remove it.")

    in_curves, curve_names = checks.unpenalised_parts(data.curves, data.curve_inputs)
    in_curves = strata.within(in_curves)
    for name, left in zip(curve_names, in_curves):
        if not left.any():
            raise MEVSError(f"{name} is collinear with the baseline hazard, which absorbs it. Remove the smooth.")
    checks.refuse_collinear([within, in_curves], names + curve_names)

    if data.sample_size <= len(names):
        raise MEVSError(f"Too few events: {data.sample_size} for {len(names)} coefficients. Use fewer terms.")
