"""What each setting in pw.x's XML means for an inversion: it is reproduced, noted, or refused by name, or
it fails a premise.

The elements are those of Modules/qes_types_module.f90 in Quantum ESPRESSO 7.5.
"""

import re
from collections.abc import Collection
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sable_hpc.errors import InputError
from sable_hpc.io.settings_notes import lacking, orbital_terms, unknown_settings
from sable_hpc.model.premises import FailedPremise, Premise

FIELD, BOUNDARIES = "input/electric_field", "*/boundary_conditions"
_REFUSED = {
    "input/twoch_/twochem": "two chemical potentials (twochem), so its density is no ground state's",
}
# Each is named with the element that switches it on. These count as exchange and correlation.
_OF_ORBITALS = {"output/dft/hybrid": "a hybrid functional", "output/dft/dftU": "a Hubbard term"}
# These only approximate terms that we have, and the audit sees whether that matters.
_APPROXIMATIONS = {
    "output/algorithmic_info/real_space_q": "augmentation charges in real space (tqr)",
    "output/algorithmic_info/real_space_beta": "projectors in real space",
    "input/electron_control/tq_smoothing": "smoothed augmentation charges",
    "input/electron_control/tbeta_smoothing": "smoothed projectors",
}
_FOREIGN = {
    "input/ekin_functional/qcutz": (Premise.OPERATORS, "a modified kinetic energy (qcutz)"),
    "output/electric_field/finiteElectricFieldInfo": (
        Premise.OPERATORS,
        "a finite electric field (lelfield)",
    ),
    FIELD: (Premise.OPERATORS, "an electric field that is no sawtooth"),
    BOUNDARIES: (Premise.EXTERNAL_POTENTIAL, "a correction for isolated systems"),
    "input/spin_constraints": (Premise.EXTERNAL_FIELD, "a constraint on the spins"),
    "input/control_variables/rism": (Premise.EXTERNAL_POTENTIAL, "a solvent (RISM)"),
}
_META_GGA = re.compile(r"TPSS|M06|SCAN|TB09|META|MGGA|PKZB", re.IGNORECASE)
# By parent, the elements that are reproduced or noted, or that cannot change the Hamiltonian.
_KNOWN = {
    "input": """control_variables atomic_species atomic_structure dft spin bands basis electron_control
        k_points_IBZ ion_control cell_control symmetry_flags boundary_conditions fcp_settings rism_settings
        solvents ekin_functional external_atomic_forces free_positions starting_atomic_velocities
        electric_field atomic_constraints spin_constraints twoch_""",
    "input/spin": "lsda noncolin spinorbit",
    "input/bands": "nbnd smearing tot_charge tot_magnetization occupations inputOccupations",
    "input/basis": "gamma_only ecutwfc ecutrho fft_grid fft_smooth fft_box spline_ps",
    "output": """convergence_info algorithmic_info atomic_species atomic_structure symmetries basis_set dft
        boundary_conditions magnetization total_energy band_structure forces stress electric_field fcp_force
        fcp_tot_charge FCP_force FCP_tot_charge rism3d rismlaue two_chem""",
    "output/dft": "functional hybrid dftU vdW",
    "output/algorithmic_info": "real_space_q real_space_beta uspp paw",
}


def is_on(root: Element, path: str) -> bool:
    """Whether the element is there, and is neither false nor zero."""
    if (found := root.find(path)) is None:
        return False
    return re.fullmatch(r"false|none|[-+]?0*\.?0+(e[-+]?\d+)?", (found.text or "").strip().lower()) is None


def refuse_what_cannot_be_inverted(root: Element, has_pseudopotentials: bool) -> None:
    creator = root.find("general_info/creator")
    if (creator is not None and creator.get("NAME", "").upper() == "CP") or root.find("cpstatus") is not None:
        raise InputError("cp.x wrote it, and stores no k-points or smearing: run pw.x at this geometry")
    for path, what in _REFUSED.items():
        if is_on(root, path):
            raise InputError(f"the calculation uses {what}. It cannot be inverted: run it again without that")
    status = (root.findtext("status") or root.findtext("exit_status") or "0").strip()
    calculation = root.findtext("input/control_variables/calculation", "scf").strip()
    # Version 6.7 then leaves its status at 0, but copies no pseudopotentials.
    unconverged = (
        root.findtext("output/convergence_info/scf_conv/convergence_achieved", "").strip() == "false"
    )
    if status == "2" or (unconverged and calculation == "scf" and not has_pseudopotentials):
        raise InputError("pw.x stopped before its density had converged: run it again, with more iterations")
    relaxed = root.findtext("output/convergence_info/opt_conv/convergence_achieved", "true").strip() == "true"
    if "relax" in calculation and (not relaxed or status != "0"):
        raise InputError(
            "the relaxation did not finish. pw.x has moved the atoms since it last solved for the density, "
            "which so belongs to no geometry: finish the relaxation, or run scf at the last positions"
        )
    if status == "255":
        raise InputError("pw.x was stopped before its end, as by max_seconds: restart it, and let it finish")


class FurtherTerms(NamedTuple):
    notes: list[str]
    failed_premises: list[FailedPremise]
    is_semilocal: bool
    local: bool | None  # whether the Hamiltonian was local, if that is known


def further_terms(root: Element, has_kinetic_density: bool, reproduced: Collection[str]) -> FurtherTerms:
    """Those of the calculation that the inversion's Hamiltonian lacks."""
    of_orbitals = [what for path, what in _OF_ORBITALS.items() if is_on(root, path)]
    if has_kinetic_density or _META_GGA.search(root.findtext("output/dft/functional", "")):
        of_orbitals.append("a meta-GGA")
    rough = [f"the calculation has {what}" for path, what in _APPROXIMATIONS.items() if is_on(root, path)]
    failed = [
        lacking(*term) for path, term in _FOREIGN.items() if is_on(root, path) and path not in reproduced
    ]
    if re.match("ts|tk|mbd|many", root.findtext("output/dft/vdW/vdw_corr", "").strip().lower()):
        failed.append(lacking(Premise.EXTERNAL_POTENTIAL, "the potential of a dispersion correction"))
    unknown = [
        f"{parent}/{child.tag}"
        for parent, known in _KNOWN.items()
        for child in root.findall(f"{parent}/*")
        if child.tag not in known.split() and is_on(child, ".")
    ]
    is_non_local = of_orbitals or rough or any(each.premise == Premise.OPERATORS for each in failed)
    notes = orbital_terms(of_orbitals) + rough + unknown_settings(unknown)
    return FurtherTerms(notes, failed, not of_orbitals, False if is_non_local else None if unknown else True)
