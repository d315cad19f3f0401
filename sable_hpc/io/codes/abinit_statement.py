"""What an ABINIT run states of its functional, its energies, its levels and its convergence."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.io.codes.abinit_settings import final_results
from sable_hpc.io.codes.output import too_few_bands
from sable_hpc.io.settings_notes import lacking, orbital_terms
from sable_hpc.model.levels import Levels
from sable_hpc.model.libxc import orbital_dependence
from sable_hpc.model.libxc_names import libxc_numbers, of_abinit
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import Statement

_CONVERGED = 1e-6  # of residm, the largest squared residual of an orbital
_SELF_CONSISTENT = 1e-4  # hartree rms, of the potential's residual
_HYBRIDS, _META_GGAS = {40, 41, 42}, {31, 32, 33, 34, 35}  # by ixc
_SEMILOCAL = {*range(1, 32), *range(101, 140)}  # libxc's LDAs and first GGAs, which are known without it


def _functional_term(ixc: int) -> tuple[str, bool | None]:
    """The functional's part that is no local potential, if any; and whether it is known to be local."""
    kinds = ["" if part in _SEMILOCAL else orbital_dependence(part) for part in libxc_numbers(ixc)]
    kinds += ["a hybrid functional" * (ixc in _HYBRIDS), "a meta-GGA" * (ixc in _META_GGAS)]
    if what := next(filter(None, kinds), ""):
        return what, False
    if None in kinds:
        return f"libxc's functional {ixc}, which may be a hybrid or a meta-GGA", None
    return "", True


def _levels(head: dict[str, Any], eigenvalues: np.ndarray | None, filled: np.ndarray) -> Levels | None:
    """Without the empty bands, unless they have converged."""
    has_one_of_two_spins = head["nspden"] == 2 > head["nsppol"]
    if eigenvalues is None or eigenvalues.shape != filled.shape or has_one_of_two_spins:
        return None
    kept = slice(None) if head["residm"] < _CONVERGED else np.abs(filled).max(axis=(0, 1)) > 1e-8
    occupations = filled * head["nsppol"] * head["nspinor"] / 2
    points, weights = np.reshape(head["kptns"], (-1, 3)), np.array(head["wtk"])
    return Levels(points, eigenvalues[..., kept], occupations[..., kept], weights, np.zeros(0))


def stated_fields(head: dict[str, Any], path: Path, volume: float, temperature: float) -> dict[str, Any]:
    """Those of `CodeOutput`, from a density's header and the `_GSR.nc` beside it."""
    total = float(head["etot"]) if 0 < abs(head["etot"]) < 1e15 else None  # 1e20 stands for none
    terms, (term, local) = final_results(path, total), _functional_term(int(head["ixc"]))
    filled = np.reshape(head["occ"], (int(head["nsppol"]), len(head["wtk"]), -1))
    suspicions = too_few_bands(filled[..., -1], np.array(head["wtk"]), temperature, "nband")
    if head["ecutsm"] > 0:
        suspicions.append(lacking(Premise.OPERATORS, "a kinetic energy that rises near the cut-off (ecutsm)"))
    if local and not terms and head["residm"] > _CONVERGED:
        reason = f"the largest residual of ABINIT's orbitals (residm) is {head['residm']:.0e}"
        suspicions.append(FailedPremise(Premise.OPERATORS, f"{reason}, so the run may not have converged"))
    notes = orbital_terms([term] if term else [])
    # res2 sums the squares of the potential's residual over the grid.
    if (residual := math.sqrt(terms.get("res2", 0.0) / np.prod(head["ngfft"]))) > _SELF_CONSISTENT:
        notes.append(
            f"ABINIT's potential has a residual of {residual:.1e} hartree rms, so the density is not that of "
            "its own functional. The error of v_xc counts this: lower tolvrs to be rid of it"
        )
    statement = Statement(
        total=total,
        dispersion=terms.get("e_vdw_dftd", 0.0),
        hartree=terms.get("e_hartree"),
        ions=terms.get("e_ewald"),
        xc=terms.get("e_xc"),
        is_semilocal=bool(local),
        functional=of_abinit(int(head["ixc"])) if local else "",
        suspicions=tuple(suspicions),
    )
    is_plain = local and not head["ecutsm"]
    return {
        "statement": statement,
        "local": False if head["ecutsm"] > 0 else local,
        "levels": _levels(head, terms.get("eigenvalues"), filled) if is_plain else None,
        "scf_error": residual * math.sqrt(volume) / (4 * np.pi),  # of the charge that would make it
        "notes": notes,
    }
