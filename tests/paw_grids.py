"""PAW and ultrasoft densities of pw.x and ABINIT, written as CHGCARs, and how their inversions are judged."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from ase import Atoms
from ase.calculators.vasp import VaspChargeDensity

import sable_hpc as sb
from sable_hpc.benchmark.espresso import DATA_SETS, ONE_CORE, Crystal, run_pw, two_atoms
from sable_hpc.benchmark.measure import measured
from sable_hpc.inversion.prior import guide_potential
from sable_hpc.io.codes.calculation import bare_density, read_output
from sable_hpc.model.atoms import chemical_symbol
from sable_hpc.model.units import ANGSTROM

ABINIT_SETS = Path("/usr/share/abinit/psp/Pseudodojo_paw_pbe_standard")  # of Debian's abinit-data
SMEARING = 0.03  # Gaussian, in hartree
_MAGNET = f"ecutrho = 250, nspin = 2, occupations = 'smearing', degauss = {2 * SMEARING}"


def _binary(elements, side, e_cut, settings="", **files):
    return replace(two_atoms(elements, side, 0.25, e_cut, 3, False), settings=settings, files=files)


def _displaced(crystal):
    first, (element, position) = crystal.atoms
    return replace(crystal, atoms=[first, (element, np.add(position, [0.02, -0.01, 0.005]))], mesh=(2, 2, 2))


# Each with our own cut-off. Those without files are ABINIT's.
SOLIDS = {
    "Si, ultrasoft": (_binary("Si Si", 10.26, 12, "ecutrho = 176", Si="Si.pbe-nl-rrkjus_psl.1.0.0.UPF"), 16),
    "diamond, PAW": (_binary("C C", 6.74, 22, "ecutrho = 240", C="C.pbe-n-kjpaw_psl.0.1.UPF"), 35),
    "Si, ABINIT": (_binary("Si Si", 10.26, 12), 16),
    "AlP, ABINIT, displaced": (_displaced(_binary("Al P", 10.32, 14)), 18),
    "GaAs, ABINIT": (_binary("Ga As", 10.68, 18), 35),
    "Fe, ultrasoft": (
        Crystal(
            2.675 * np.array([[1.0, 1, 1], [-1, 1, 1], [-1, -1, 1]]),
            [("Fe", [0] * 3)],
            18,
            (4, 4, 4),
            settings=f"{_MAGNET}, starting_magnetization(1) = 0.4",
            files={"Fe": "Fe.pbe-nd-rrkjus.UPF"},
        ),
        38,
    ),
    "NiO, ultrasoft": (
        Crystal(
            3.94 * (1 + np.eye(3)[::-1]),
            [("Ni1", [0] * 3), ("Ni2", [0.5] * 3), ("O", [0.25] * 3), ("O", [0.75] * 3)],
            15,
            (2, 2, 2),
            settings="ecutrho = 250, nspin = 2, tot_magnetization = 0, starting_magnetization(1) = 0.5, "
            "starting_magnetization(2) = -0.5",
            files={"Ni1": "Ni.pbe-nd-rrkjus.UPF", "Ni2": "Ni.pbe-nd-rrkjus.UPF", "O": "O.pbe-rrkjus.UPF"},
        ),
        40,
    ),
}


def write_chgcar(path, lattice, atoms, total, magnetisation=None):
    """By ASE, from values per cubic bohr."""
    symbols = [chemical_symbol(label) for label, _ in atoms]
    file = VaspChargeDensity(None)
    file.atoms = [Atoms(symbols, scaled_positions=[at for _, at in atoms], cell=lattice / ANGSTROM, pbc=True)]
    file.chg = [total * ANGSTROM**3]
    file.chgdiff = [] if magnetisation is None else [magnetisation * ANGSTROM**3]
    file.write(str(path), format="chgcar")
    return path


def _by_pw(crystal, functional, folder):
    name = {"lda": "pw", "pbe": "pbe"}[functional]
    run_pw(
        replace(crystal, settings=f"{crystal.settings}\n input_dft = '{name}'", threshold=1e-11).text(
            DATA_SETS
        ),
        folder,
    )
    density = bare_density(read_output(folder / "pw.save"), 1.0)
    return [np.asarray(each) for each in (density, density.magnetisation) if each is not None]


def _by_abinit(crystal, functional, folder):
    def words(values):
        return " ".join(map(str, np.ravel(values)))

    elements = list(dict.fromkeys(label for label, _ in crystal.atoms))
    lines = [
        f"acell 3*1 rprim {words(crystal.lattice)}",
        f"natom {len(crystal.atoms)} ntypat {len(elements)} znucl {words(Atoms(elements).numbers)}",
        f"typat {words([elements.index(label) + 1 for label, _ in crystal.atoms])}",
        f"xred {words([at for _, at in crystal.atoms])}",
        f"ngkpt {words(crystal.mesh)} nshiftk 1 shiftk 0 0 0 chksymtnons 0",
        f"ecut {crystal.e_cut} pawecutdg {5 * crystal.e_cut} pawovlp 30",
        f"ixc {7 if functional == 'lda' else 11}",
        "tolvrs 1e-14 nstep 60 diemac 10 iomode 3 prtwf 0",
        f'pp_dirpath "{ABINIT_SETS}"',
        f'pseudos "{", ".join(f"{each}.xml" for each in elements)}"',
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "run.abi").write_text("\n".join(lines) + "\n")
    measured(["abinit", "run.abi"], folder=folder, variables=ONE_CORE)
    with h5py.File(folder / "runo_DEN.nc") as file:
        return [file["density"][0, ..., 0].T]


def chgcar_of(crystal, functional, folder):
    if not (path := folder / f"CHGCAR.{functional}").exists():
        grids = (_by_pw if crystal.files else _by_abinit)(crystal, functional, folder / functional)
        write_chgcar(path, crystal.lattice, crystal.atoms, *grids)
    return path


def between_the_spheres(result, truth):
    """The error of v_xc's long waves, the share of it in the band, and the band; each for the worse spin."""
    outside = ~result.is_in_spheres(np.asarray)
    space, found = result.basis.fields, []
    for ours, true, density, band in zip(
        result.by_spin("v_xc"), truth, result.by_spin("reference"), result.error_bands, strict=True
    ):
        apart = np.asarray(
            space.field((ours - true).coefficients * (space.g_squared <= 2 * result.basis.e_cut))
        )
        weights, widths = np.asarray(density)[outside], band.sample()[1][outside]
        apart = apart[outside] - np.average(apart[outside], weights=weights)
        error, width = (np.average(each**2, weights=weights) ** 0.5 for each in (apart, widths))
        found.append((error, np.mean(np.abs(apart) <= widths), width))
    return max(found)


def own_pbe(result):
    """What our pseudopotentials give with PBE: the ground state, and its v_xc."""
    smearing = {"temperature": result.temperature, "smearing": result.smearing}
    state = sb.kohn_sham(
        result.basis, functional="pbe", start=result, tolerance=1e-6, stability=False, **smearing
    )
    basis = state.basis
    with basis.working():
        return state, basis.spin_field(
            guide_potential(basis, "pbe", basis.vector(state.density_components))
        ).potentials()
