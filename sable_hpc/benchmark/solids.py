"""The parts of the benchmark that invert calculations of pw.x, which is timed in the same run."""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.benchmark.espresso import (
    DATA_SETS,
    METALS,
    SOLIDS,
    WITH_VACUUM,
    Crystal,
    displaced_silicon,
    errors_against_pw,
    run_pw,
    silicon_cube,
    two_atoms,
)
from sable_hpc.benchmark.measure import Cost, Rows, Setting, Unavailable
from sable_hpc.io.codes.calculation import read_calculation
from sable_hpc.io.store.results import Results
from sable_hpc.records.inversion import Inversion

# Herbst, Bakkestuen and Laestadius: the side of their cube, and their distances at ε / 4π = 1e-2 to 1e-7.
_SIDE = 10.26121285671793
_DISTANCES = np.array([0.072900, 0.033663, 0.0055604, 6.2095e-4, 6.3676e-5, 6.3985e-6])
_NICKEL_OXIDE = Crystal(
    lattice=3.94 * (1 + np.eye(3)[::-1]),
    atoms=[("Ni1", [0.0] * 3), ("Ni2", [0.5] * 3), ("O", [0.25] * 3), ("O", [0.75] * 3)],
    e_cut=25,
    mesh=(2, 2, 2),
    settings="ecutrho = 400, nspin = 2, nbnd = 20, tot_magnetization = 0\n"
    " starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5",
    hubbard={"Ni1-3d": 5, "Ni2-3d": 5},
    files={"Ni1": "Ni.pbe-nd-rrkjus.UPF", "Ni2": "Ni.pbe-nd-rrkjus.UPF", "O": "O.pbe-rrkjus.UPF"},
    threshold=1e-11,
    mixing=0.4,
)


def calculated(setting: Setting, crystal: Crystal) -> tuple[Path, Cost]:
    """The `.save` folder, and what pw.x took."""
    if setting.pseudopotentials is None:
        raise Unavailable("it needs --pseudopotentials, and pw.x")
    folder = setting.scratch / "pw"
    shutil.rmtree(folder, ignore_errors=True)
    return folder / "pw.save", run_pw(crystal.text(setting.pseudopotentials), folder)


def _inverted(setting: Setting, save: Path, *flags: object, ranks: int = 1) -> tuple[list[Inversion], Cost]:
    output = setting.scratch / "out.h5"
    words = "invert", save, "-o", output, "--force", "-q", "--backend", setting.backend, *flags
    cost = setting.process("sable_hpc", *words, ranks=ranks)
    return Results.verified(output).inversions, cost


def _of_median_ratio(rounds: list[tuple[Cost, Cost]]) -> tuple[Cost, Cost]:
    """The two of a round run in turn, so that the machine's drift falls on both."""
    return sorted(rounds, key=lambda pair: pair[0].seconds / pair[1].seconds)[len(rounds) // 2]


def _inversions_speed_up(setting: Setting, save: Path, ranks: int) -> str:
    rounds = [(_inverted(setting, save)[1], _inverted(setting, save, ranks=ranks)[1]) for _ in range(3)]
    alone, shared = _of_median_ratio(rounds)
    return f"{alone.seconds / shared.seconds:.2f} times as fast: {shared} per rank, against {alone}"


def _beside_pw(setting: Setting, crystal: Crystal, rounds: int = 1) -> str:
    found = []
    for _ in range(rounds):
        save, theirs = calculated(setting, crystal)
        (result,), ours = _inverted(setting, save)
        found.append((ours, theirs))
    ours, theirs = _of_median_ratio(found)
    per_band = result.applications / (result.basis.k.count * result.basis.band_count)
    return (
        f"{ours}, against pw.x's {theirs}: {ours.seconds / theirs.seconds:.2f} times; "
        f"ε = {result.epsilon:g}, {result.iterations} iterations, {per_band:.0f} applications of H per band; "
        "errors of the potential {:.1e} and of the levels {:.1e}".format(*errors_against_pw(result, save))
    )


def espresso(setting: Setting) -> Rows:
    for name, crystal in SOLIDS.items():
        yield f"`invert` of {name}", _beside_pw(setting, crystal, rounds=3)
        if name == "Si":
            words = "plot", setting.scratch / "out.h5", "-o", setting.scratch / "figures"
            yield "Its `plot`", str(setting.process("sable_hpc", *words))
            yield "The same with `--pdf`", str(setting.process("sable_hpc", *words, "--pdf"))


def metals(setting: Setting) -> Rows:
    for name, crystal in METALS.items():
        yield f"`invert` of {name}", _beside_pw(setting, crystal, rounds=3)


def vacuum(setting: Setting) -> Rows:
    for name, crystal in WITH_VACUUM.items():
        yield f"`invert` of {name}", _beside_pw(setting, crystal, rounds=3)


def cells(setting: Setting) -> Rows:
    for repeats in (1, 2, 3):
        yield f"Displaced silicon, {2 * repeats**3} atoms", _beside_pw(setting, displaced_silicon(repeats))


def large_cell(setting: Setting) -> Rows:
    yield "64 displaced atoms of silicon at Γ", _beside_pw(setting, silicon_cube(2, 1, e_cut=8))
    save = setting.scratch / "pw" / "pw.save"
    basis = read_calculation(save, backend="numpy").basis

    def estimate(ranks: int) -> str:
        return f"{basis.size_on(ranks).peak_bytes / 1e6:.0f} MB"

    yield "The estimate of its memory on one rank", estimate(1)
    for ranks in setting.ranks:
        yield f"The same on {ranks} ranks", _inversions_speed_up(setting, save, ranks)
        yield f"The estimate of its memory on each of {ranks}", estimate(ranks)


def solid_ranks(setting: Setting) -> Rows:
    save = calculated(setting, displaced_silicon(2))[0]
    for ranks in setting.ranks:
        yield f"Displaced silicon, 16 atoms, {ranks} ranks", _inversions_speed_up(setting, save, ranks)


def augmented(setting: Setting) -> Rows:
    if not DATA_SETS.is_dir():
        raise Unavailable("it needs Debian's package quantum-espresso-data")
    setting = replace(setting, pseudopotentials=DATA_SETS)
    keys: dict[str, Any] = {
        "e_cut": 12,
        "settings": "ecutrho = 160",
        "files": {"Si": "Si.pbe-nl-rrkjus_psl.1.0.0.UPF"},
    }
    cube = silicon_cube(1, 4, **keys)
    yield "Ultrasoft silicon, 8 displaced atoms, 4³ mesh", _beside_pw(setting, cube)
    yield (
        "Ultrasoft silicon, 32 displaced atoms at Γ",
        _beside_pw(setting, silicon_cube((2, 2, 1), 1, **keys)),
    )
    keys = {"e_cut": 20, "settings": "ecutrho = 240", "files": {"C": "C.pbe-n-kjpaw_psl.0.1.UPF"}}
    cube = silicon_cube(1, 3, **keys)
    diamond = replace(cube, lattice=6.74 * np.eye(3), atoms=[("C", at) for _, at in cube.atoms])
    yield "PAW diamond, 8 displaced atoms, 3³ mesh", _beside_pw(setting, diamond)
    yield "Ultrasoft NiO with a Hubbard term, at 50 Ry", _beside_pw(setting, _NICKEL_OXIDE)


def hybrid(setting: Setting) -> Rows:
    """It needs pw.x 7 or later."""
    keys = "input_dft = 'pbe0', nqx1 = 4, nqx2 = 4, nqx3 = 4, x_gamma_extrapolation = .false., nbnd = 5"
    crystal = replace(two_atoms("Si Si", 10.26, 0.25, 12, 4, shift=False), settings=keys, threshold=1e-10)
    save, theirs = calculated(setting, crystal)
    found, energy = (
        setting.probe("pbe0", save),
        float(re.findall(r"^!.*= *(\S+) Ry", theirs.output, re.MULTILINE)[-1]),
    )
    apart = (
        f"energies differ by {abs(found['energy'] - energy / 2):.0e} hartree, and gaps by {found['gaps']:.0e}"
    )
    yield "PBE0 silicon, 4³ mesh", f"{found['whole']:.1f} s, against pw.x's {theirs}; {apart}"


def published(setting: Setting) -> Rows:
    corners = 0.5 * np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    atoms = [("Si", position) for position in (*corners, *corners + 0.25)]
    save, theirs = calculated(setting, Crystal(_SIDE * np.eye(3), atoms, 45, (10, 10, 10)))
    flags = "--distribute", "kpoints", "--epsilon", *4 * np.pi * 10.0 ** -np.arange(2, 8)
    runs, ours = _inverted(setting, save, *flags, ranks=setting.ranks[0])
    apart = ", ".join(f"{excess:+.2%}" for excess in [run.distance for run in runs] / _DISTANCES - 1)
    measured = (
        f"{ours} per rank; pw.x on one core {theirs}; distances less the published, as ε falls: {apart}"
    )
    yield f"The published silicon: 8 atoms, e_cut 45, 10³ mesh, six ε, {setting.ranks[0]} ranks", measured
