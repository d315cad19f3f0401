"""The settings of an ABINIT run that its density's header lacks.

PREFIX_OUT.nc lists every variable that is not at its default, with the dataset's number after it where the
datasets differ. A netCDF density also holds the text of the input.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.io.settings_notes import lacking
from sable_hpc.model.premises import FailedPremise, Premise

_NAME = re.compile(r"(.*?)(?:_DS(\d+))?(?:_TIM\d+)?_DEN(?:\.nc)?(?:\.gz|\.bz2|\.xz)?", re.IGNORECASE)
# What the header holds, what is a result, and what steers only the solver, the output or the parallel run.
_HARMLESS = re.compile(
    r"""(prt|tol|get|ird|chk|die|np|io|nn?scl|mk|mq|paral|gpu|out|ind|tmp|pp_|fft|ngfft|kpt|shift|sym|spg).*
    | acell|amu|angdeg|autoparal|bandpp|boxcutmin|brvltt|cellcharge|charge|densfor_pred|dilatmx|dtion|ecut
    | ecutsm|enunit|etotal|expert_user|fband|fcart|fred|genafm|iatfix[xyz]?|icoulomb|iprcel|iscf|istwfk|ixc
    | jdtset|max_ncpus|maxnsym|mband|mem_test|natfix[xyz]?|natom|natrd|nband|nbdblock|nbdbuf|ndtset|ngkpt
    | nkpt|nline|nshiftk|nspden|nspinor|nsppol|nstep|nsym|ntime|ntypat|occ|occopt|one|optcell|optforces
    | optstress|ortalg|pseudos|ptgroupma|restartxf|rprim|scalecart|so_psp|spinat|spinmagntarget|strfact|strten
    | structure|timopt|tnons|tphysel|tsmear|typat|udtset|use_gemm_nonlop|useylm|vel|wfoptalg|wtk|xangst
    | xcart|xred|znucl|usekden|vdw_tol(_3bt)?|vdw_xc""",
    re.VERBOSE,
)
_FOREIGN = {
    "effmass_free": (Premise.OPERATORS, "another mass of the electron"),
    "spnorbscl": (Premise.OPERATORS, "a scaled spin-orbit coupling"),
    "nucdipmom": (Premise.OPERATORS, "nuclear magnetic moments"),
    "positron": (Premise.OPERATORS, "a positron"),
    **dict.fromkeys(
        ("efield", "red_efield", "red_efieldbar", "dfield", "red_dfield"),
        (Premise.OPERATORS, "a finite electric field"),
    ),
    "jellslab": (Premise.EXTERNAL_POTENTIAL, "a slab of jellium"),
    "vprtrb": (Premise.EXTERNAL_POTENTIAL, "a perturbing potential"),
    "constraint_kind": (Premise.EXTERNAL_POTENTIAL, "a constraint on its atoms' charges or spins"),
    "zeemanfield": (Premise.EXTERNAL_FIELD, "a magnetic field"),
    "magconon": (Premise.EXTERNAL_FIELD, "a constraint on the spins"),
}


def _dataset(path: Path) -> tuple[str, str] | None:
    """The prefix of the run's files, and the dataset's number or nothing."""
    found = _NAME.fullmatch(path.name)
    return None if found is None else (found[1], found[2] or "")


def earlier_datasets(path: Path) -> list[Path]:
    """Their densities, in order."""
    prefix, number = _dataset(path) or ("", "")
    if not number:
        return []
    beside = ((each, _dataset(each)) for each in path.parent.glob("*_DS*"))
    earlier = [(int(own[1]), each) for each, own in beside if own and own[1] and own[0] == prefix]
    return [each for place, each in sorted(earlier) if place < int(number)]


def final_results(path: Path, total: float | None) -> dict[str, Any]:
    """The numbers and the eigenvalues in the `_GSR.nc` beside a density, if that has this total energy."""
    prefix, number = _dataset(path) or ("", "")
    beside = path.with_name(f"{prefix}{f'_DS{number}' * bool(number)}_GSR.nc")
    with suppress(OSError, LookupError, ValueError, TypeError), h5py.File(beside) as file:
        if total is not None and math.isclose(file["etotal"][()], total, rel_tol=1e-12):
            numbers = {name: float(each[()]) for name, each in file.items() if each.shape == ()}
            is_whole = np.min(file["number_of_states"]) == file["eigenvalues"].shape[-1]
            return numbers | {"eigenvalues": file["eigenvalues"][()] if is_whole else None}
    return {}


def _of_dataset(listed: dict[str, float], number: str) -> dict[str, float]:
    found = {}
    for name in sorted(listed):  # a dataset's own value comes after the common one
        bare = name.rstrip("0123456789")
        if name in (bare, bare + number):
            found[bare] = listed[name]
    return found


def input_variables(path: Path) -> dict[str, float]:
    """Each that is not zero, with its value or its largest; none if no file tells."""
    prefix, number = _dataset(path) or ("", "")
    listed: dict[str, float] = {}
    with (
        suppress(OSError, LookupError, ValueError, TypeError),
        h5py.File(path.with_name(f"{prefix}_OUT.nc")) as file,
    ):
        listed = {name: float(max(each[()].ravel(), key=abs)) for name, each in file.items() if each.size}
    if not listed:
        with suppress(OSError, LookupError, ValueError), h5py.File(path) as file:
            text = re.sub(
                r"[#!].*|\"[^\"]*\"", "", file["input_string"][()].tobytes().decode("ascii", "replace")
            )
            pairs = re.findall(r"(?<!\S)([a-z]\w+)\s+(-?\d+)(\S*)", text.lower())
            listed = {name: float(whole) or float(bool(rest.strip(".0"))) for name, whole, rest in pairs}
    return {name: value for name, value in _of_dataset(listed, number).items() if value}


def unknown_variables(variables: dict[str, float]) -> list[str]:
    return [name for name in variables if not _HARMLESS.fullmatch(name) and name not in _FOREIGN]


def foreign_terms(variables: dict[str, float]) -> list[FailedPremise]:
    return [
        lacking(premise, f"{what} ({name})")
        for name, (premise, what) in _FOREIGN.items()
        if name in variables
    ]
