"""pw.x as a peer: its inputs, its runs, and the potential and levels that an inversion must give back."""

import itertools
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import ElementTree

from sable_hpc.basis.field import Field
from sable_hpc.basis.mesh import keys
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.benchmark.measure import Cost, Unavailable, measured
from sable_hpc.io.codes.espresso import SCHEMA
from sable_hpc.io.codes.pseudopotentials import locate
from sable_hpc.model.samples import Samples
from sable_hpc.records.inversion import Inversion

DATA_SETS = Path("/usr/share/espresso/pseudo")  # of Debian's quantum-espresso-data
FACE_CENTRED = 0.5 * np.array([[-1.0, 0, 1], [0, 1, 1], [-1, 1, 0]])
# pw.x starts Open MPI even on one core, which must then stay on this machine.
ONE_CORE = {
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_ess_singleton_isolated": "1",
}


def _require(program: str) -> None:
    if shutil.which(program) is None:
        raise Unavailable(f"it needs {program} of Quantum ESPRESSO")


def pw_version() -> tuple[int, ...]:
    """From the first line that pw.x prints, even for an empty input."""
    _require("pw.x")
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            ["pw.x"], input="", capture_output=True, text=True, cwd=folder, env=os.environ | ONE_CORE
        )
    if (found := re.search(r"PWSCF v\.(\d+)\.(\d+)", done.stdout)) is None:
        raise Unavailable("pw.x does not tell its version")
    return tuple(map(int, found.groups()))


@dataclass(frozen=True)
class Crystal:
    """In hartree and bohr. `settings` are further keys of &system."""

    lattice: Any
    atoms: Sequence[tuple[str, Any]]
    e_cut: float
    mesh: tuple[int, int, int]
    shift: bool = False
    settings: str = ""
    files: Mapping[str, str] = field(default_factory=dict)  # of the elements, unless named after them
    threshold: float = 1e-13
    mixing: float = 0.7
    hubbard: Mapping[str, float] = field(default_factory=dict)  # U in eV, by shell, as {"Ni1-3d": 5}
    mixing_mode: str = "plain"

    def _hubbard(self, species: list[str]) -> tuple[list[str], list[str]]:
        """Keys of &system, and the lines of the card that has taken their place since pw.x 7.1."""
        if not self.hubbard:
            return [], []
        if pw_version() >= (7, 1):
            return [], ["HUBBARD atomic", *(f"U {shell} {u}" for shell, u in self.hubbard.items())]
        places = {species.index(shell.partition("-")[0]) + 1: u for shell, u in self.hubbard.items()}
        return [" lda_plus_u = .true.", *(f" Hubbard_U({place}) = {u}" for place, u in places.items())], []

    def text(self, pseudopotentials: Path) -> str:
        """The input of pw.x, with the UPF files of a folder."""
        species = list(dict.fromkeys(label for label, _ in self.atoms))
        hubbard_keys, hubbard_card = self._hubbard(species)
        lines = [
            f"&control\n prefix = 'pw', outdir = '.', pseudo_dir = '{pseudopotentials.resolve()}'\n/",
            f"&system\n ibrav = 0, nat = {len(self.atoms)}, ntyp = {len(species)}",
            *hubbard_keys,
            f" ecutwfc = {2 * self.e_cut}\n {self.settings}\n/",
            f"&electrons\n conv_thr = {self.threshold}, mixing_beta = {self.mixing}",
            f" mixing_mode = '{self.mixing_mode}'\n/",
            "ATOMIC_SPECIES",
            *(
                f"{label} 1.0 {self.files.get(label) or locate(pseudopotentials, label).name}"
                for label in species
            ),
            "CELL_PARAMETERS bohr",
            *(" ".join(map(str, row)) for row in self.lattice),
            "ATOMIC_POSITIONS crystal",
            *(" ".join(map(str, [label, *position])) for label, position in self.atoms),
            *hubbard_card,
            "K_POINTS gamma" if self.mesh == (1, 1, 1) and not self.shift else "K_POINTS automatic",
            " ".join(map(str, [*self.mesh, *[int(self.shift)] * 3])),
        ]
        return "\n".join(lines) + "\n"

    def case(self, keys: str = "") -> str:
        """A case file of ours, with the built-in pseudopotentials, one start, and further `keys`."""
        atoms = ", ".join(
            f'{{ element = "{name}", position = {np.asarray(at).tolist()} }}' for name, at in self.atoms
        )
        lines = [
            keys,
            f"basis = {{ e_cut = {self.e_cut}, n_bvk = {list(self.mesh)} }}",
            "hartree_fock = { stability = false }",
            "[system]",
            f"lattice = {self.lattice.tolist()}",
            f"atoms = [{atoms}]",
            'pseudopotentials = "gth-lda"',
        ]
        return "\n".join(lines) + "\n"


def two_atoms(elements: str, side: float, place: float, e_cut: float, mesh: int, shift: bool) -> Crystal:
    """Face-centred, with the second atom at `place` along each lattice vector."""
    atoms = list(zip(elements.split(), ([0.0] * 3, [place] * 3), strict=True))
    return Crystal(side * FACE_CENTRED, atoms, e_cut, (mesh, mesh, mesh), shift)


SOLIDS = {
    "Si": two_atoms("Si Si", 10.26, 0.25, 20, 6, shift=True),
    "NaCl": two_atoms("Na Cl", 10.66, 0.5, 35, 4, shift=False),
    "GaAs": two_atoms("Ga As", 10.68, 0.25, 40, 4, shift=False),
}

_SMEARED = "occupations = 'smearing', smearing = "
METALS = {
    "Al": Crystal(
        7.63 * FACE_CENTRED, [("Al", [0] * 3)], 20, (10, 10, 10), True, f"{_SMEARED}'gauss', degauss = 0.02"
    ),
    "Fe": Crystal(
        2.675 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]),
        [("Fe", [0] * 3)],
        40,
        (8, 8, 8),
        True,
        f"{_SMEARED}'mv', degauss = 0.02, nspin = 2, starting_magnetization(1) = 0.4",
    ),
}


def _hexagonal(side: float, ratio: float) -> np.ndarray:
    return side * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, ratio]])


_SHEET = [("B", [1 / 3, 2 / 3, 0.5]), ("N", [2 / 3, 1 / 3, 0.5])]
WITH_VACUUM = {
    "a sheet of BN": Crystal(_hexagonal(4.74, 3.5), _SHEET, 35, (6, 6, 1)),
    "the sheet in 20 Å": Crystal(
        _hexagonal(4.74, 8), _SHEET, 25, (3, 3, 1), settings="nbnd = 8", threshold=1e-11
    ),
    "three layers of Al(111)": Crystal(
        _hexagonal(5.41, 6),
        [("Al", [1 / 3, 2 / 3, 0.364]), ("Al", [0, 0, 0.5]), ("Al", [2 / 3, 1 / 3, 0.636])],
        8,
        (4, 4, 1),
        settings=f"{_SMEARED}'gauss', degauss = 0.03",
        threshold=1e-10,
        mixing=0.4,
        mixing_mode="local-TF",
    ),
    "a water molecule": Crystal(
        10 * np.eye(3),
        [("O", [0.5] * 3), ("H", [0.643, 0.611, 0.5]), ("H", [0.357, 0.611, 0.5])],
        30,
        (1, 1, 1),
    ),
}


def displaced_silicon(repeats: int) -> Crystal:
    """Without symmetry, and with the k-points of a 6×6×6 mesh of the primitive cell."""
    cells = np.array(list(itertools.product(range(repeats), repeat=3)))
    positions = np.concatenate([cells, cells + 0.25])
    positions += np.random.default_rng(0).uniform(-0.004, 0.004, positions.shape)
    atoms = [("Si", position / repeats) for position in positions]
    return Crystal(10.26 * repeats * FACE_CENTRED, atoms, 8, (6 // repeats,) * 3)


def silicon_cube(repeats: int | tuple[int, int, int], mesh: int, **keys: Any) -> Crystal:
    """Cubic cells of eight atoms, each displaced a little."""
    corners = 0.5 * np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    counts = np.broadcast_to(repeats, 3)
    cells = np.array(list(itertools.product(*map(range, counts))))
    positions = (cells[:, None] + np.concatenate([corners, corners + 0.25])).reshape(-1, 3)
    positions += np.random.default_rng(0).normal(0, 0.004, positions.shape)
    atoms = [("Si", position / counts) for position in positions]
    return Crystal(10.26 * np.diag(counts), atoms, mesh=(mesh, mesh, mesh), threshold=1e-11, **keys)


def _run(program: str, text: str, folder: Path) -> Cost:
    _require(program)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "input").write_text(text)
    return measured([program, "-in", "input"], folder=folder, variables=ONE_CORE)


def run_pw(text: str, folder: Path) -> Cost:
    """Leaves the `.save` folder in `folder`."""
    return _run("pw.x", text, folder)


def run_pp(save: Path, quantity: str, plot: str = "") -> None:
    """With the keys of &inputpp, and any of &plot. Its files lie beside the `.save` folder."""
    text = f"&inputpp\n prefix = '{save.stem}', outdir = '.', {quantity}\n/\n"
    _run("pp.x", text + f"&plot\n {plot}\n/\n" * bool(plot), save.parent)


def plotted(save: Path, quantity: str, name: str) -> np.ndarray:
    """A potential of pp.x on pw.x's grid, in hartree."""
    path = save.with_name(f"{name}.pp")
    if not path.exists():
        run_pp(save, f"{quantity}, filplot = '{path.name}'")
    _, sizes, rest = path.read_text().split("\n", 2)
    shape = [int(word) for word in sizes.split()[:3]]
    return np.array(rest.split()[-np.prod(shape) :], dtype=float).reshape(shape, order="F") / 2


def true_potentials(save: Path, spins: int) -> list[np.ndarray]:
    """The whole local potential of each spin."""
    return [
        plotted(save, f"plot_num = 1, spin_component = {spin + spins - 1}", f"potential-{spin}")
        for spin in range(spins)
    ]


def _level_error(result: Inversion, save: Path) -> float:
    basis, root = result.basis, ElementTree.parse(save / SCHEMA).find("output")
    alat, spins = float(root.find("atomic_structure").attrib["alat"]), basis.k.spins
    images = keys(basis.k_fractional @ basis.group.on_k)
    ours = result.bands.reshape(spins, len(basis.k_fractional), -1)
    errors: list[list[float]] = [[] for _ in range(spins)]
    for entry in root.findall("band_structure/ks_energies"):
        k, levels, filled = (
            np.array(entry.findtext(name).split(), dtype=float)
            for name in ("k_point", "eigenvalues", "occupations")
        )
        place = np.argwhere(images == keys(k @ basis.system.lattice.T / alat))[0, 1]
        for spin, (theirs, f) in enumerate(
            zip(np.split(levels, spins), np.split(filled, spins), strict=True)
        ):
            errors[spin] += list(ours[spin, place, : (f > 0.5).sum()] - theirs[f > 0.5])
    return max(float(np.ptp(each)) / 2 for each in errors if each)


def long_wave_errors(result: Inversion, save: Path) -> list[Field]:
    basis, space = result.basis, result.basis.fields
    long_waves, errors = space.g_squared <= 2 * basis.e_cut, []
    for true, found in zip(true_potentials(save, basis.k.spins), result.by_spin("v_s"), strict=True):
        wanted = Samples(true, space.cell, np.zeros(3)).coefficients(basis.system, space.m)
        errors.append(space.field((found.coefficients - wanted) * long_waves))
    return errors


def band_against_pw(result: Inversion, save: Path) -> tuple[float, float]:
    """For the worse spin: the share of the points with ρ > 1e-3 that the band covers, and the band's rms."""
    covered, widths = [], []
    spins = long_wave_errors(result, save), result.by_spin("v_xc_band"), result.by_spin("reference")
    for error, band, density in zip(*spins, strict=True):
        values, width, weights = (each.sample()[1] for each in (error, band, density))
        inside = np.abs(values - np.average(values, weights=weights)) <= width
        covered.append(float(inside[weights > 1e-3].mean()))
        widths.append(float(np.average(width**2, weights=np.maximum(weights, 0))) ** 0.5)
    return min(covered), max(widths)


def errors_against_pw(result: Inversion, save: Path) -> tuple[float, float]:
    """In hartree, and for the worse spin.

    The first is the density-weighted rms error of v_s on the waves with |G|² / 2 ≤ e_cut. The second is
    half the range of the errors of the levels below the Fermi energy.
    """
    spreads = map(weighted_spread, long_wave_errors(result, save), result.by_spin("reference"))
    return max(spreads), _level_error(result, save)
