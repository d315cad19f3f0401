"""Which quantities rest on which premises of the density's source; and a result without those that fail."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.records.inversion import Inversion

_OF_LEVELS = Premise.OPERATORS, Premise.BAND_EDGES
_OF_POTENTIAL = Premise.OPERATORS, Premise.EXTERNAL_POTENTIAL, Premise.EXTERNAL_FIELD
PREMISES = {
    "gap": _OF_LEVELS,
    "fundamental_gap": _OF_LEVELS,
    "work_function": (*_OF_LEVELS, Premise.EXTERNAL_POTENTIAL),
    "v_xc": (Premise.OPERATORS, Premise.EXTERNAL_POTENTIAL),
    "b_xc": (Premise.OPERATORS, Premise.EXTERNAL_FIELD),
    "decomposition.non_interacting": (Premise.OPERATORS,),
    "decomposition.xc": (*_OF_POTENTIAL, Premise.ENERGY_TERMS),
}


def _has(result: Inversion, name: str) -> bool:
    """Whether the result would have had it."""
    parts = result.decomposition
    return {
        "work_function": result.surface is not None,
        "b_xc": len(result.v_s_components) > 1,
        "decomposition.non_interacting": parts is not None,
        "decomposition.xc": parts is not None and parts.total is not None,
    }.get(name, True)


def with_reasons(result: Inversion, failed: Iterable[FailedPremise]) -> Inversion:
    """With `withheld` filled in. Its numbers stay until `without_withheld`, for the analysis to use."""
    reasons = {}
    failed = list(failed)
    for name, premises in PREMISES.items():
        own = dict.fromkeys(each.reason for each in failed if each.premise in premises)
        if own and _has(result, name):
            reasons[name] = "; and ".join(own)
    return replace(result, withheld={**result.withheld, **reasons}, audited=True)


def without_withheld(result: Inversion) -> Inversion:
    """The fields are None by themselves, once they are named in `withheld`."""
    nulls: dict[str, Any] = {}
    if "gap" in result.withheld:
        nulls |= dict.fromkeys(("gap", "gap_error", "direct_gap_error", "gamma_gap_error"))
        if result.resampling is not None:
            nulls["resampling"] = replace(result.resampling, gap=None, direct_gap=None, gamma_gap=None)
    if result.decomposition is not None:
        parts: dict[str, Any] = {}
        if "decomposition.xc" in result.withheld:
            parts |= {"xc": None, "correlation": None}
        if "decomposition.non_interacting" in result.withheld:
            parts |= {"non_interacting": None, "exchange": None}
        nulls["decomposition"] = replace(result.decomposition, **parts)
    return replace(result, **nulls)
