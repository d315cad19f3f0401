"""The state of a pw.x calculation's PAW spheres."""

import math

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.one_centre import Spheres
from sable_hpc.model.system import System


def read_spheres(output: CodeOutput, system: System) -> Spheres:
    """paw.txt lists ρ_ij for i ≤ j with the off-diagonal ones doubled, each atom's padded to the widest."""
    if not (name := output.statement.functional):
        raise InputError(
            f"inside PAW's spheres the inversion needs the calculation's own potential, and it has that only "
            f"for semilocal functionals such as PBE, PBEsol and PZ, not for {output.functional!r}. Use "
            "ultrasoft or norm-conserving data sets"
        )
    functional_named(name)
    if output.occupancies is None:
        raise InputError("the occupancies of PAW's spheres are missing: pw.x writes them to paw.txt")
    widths = [len(system.pseudopotentials[atom.element].rows[0]) for atom in system.atoms]
    rows = len(output.densities) * len(widths)
    # The widest may be a species that the input lists, and no atom has.
    padded = max(*widths, math.isqrt(2 * output.occupancies.size // rows))
    if output.occupancies.size != rows * padded * (padded + 1) // 2:
        raise InputError("paw.txt is cut off, or is not of these atoms and data sets")
    packed = output.occupancies.reshape(len(output.densities), len(widths), -1)
    matrices = np.zeros((*packed.shape[:2], max(widths), max(widths)))
    for atom, width in enumerate(widths):
        first, second = np.triu_indices(width)
        if packed[:, atom, len(first) :].any():
            raise InputError(
                f"paw.txt has more occupancies for atom {atom + 1} than its data set has projectors"
            )
        matrices[:, atom, first, second] = packed[:, atom, : len(first)] / 2
    return Spheres(name, matrices + matrices.swapaxes(2, 3))


def spheres_text(spheres: Spheres, system: System) -> str:
    """paw.txt, as `read_spheres` takes it."""
    spins, atoms, widest, _ = spheres.occupancies.shape
    packed = np.zeros((spins, atoms, widest * (widest + 1) // 2))
    for place, atom in enumerate(system.atoms):
        first, second = np.triu_indices(len(system.pseudopotentials[atom.element].rows[0]))
        packed[:, place, : len(first)] = spheres.occupancies[:, place, first, second] * (1 + (first < second))
    return "".join(f"{each:.16e}\n" for each in packed.ravel())
