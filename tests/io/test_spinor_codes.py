"""Spinor calculations of pw.x, ABINIT, PySCF and QMCPACK."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from crystals import LOPSIDED
from espresso import DATA_SETS, needs_data_sets, own_xc_energy, run_input
from support import FAULTS, FEATURES

import sable_hpc as sb
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.benchmark.espresso import ONE_CORE, band_against_pw, errors_against_pw, plotted
from sable_hpc.benchmark.measure import measured
from sable_hpc.model.samples import interpolant
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.terms.term import Weights

ABINIT_SETS = Path("/usr/share/abinit/psp")  # of Debian's abinit-data
FOLDERS = {"gaas-soc": "relativistic", "fe-soc": "relativistic", "h3-triangle": "lda"}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")
@needs_data_sets
@pytest.mark.parametrize(
    ("name", "guide"),
    [
        ("pt-soc", "pbe"),
        ("h3-triangle", "lda_x"),
        pytest.param("fe-soc", "pbe", marks=pytest.mark.long),
        pytest.param("gaas-soc", "lda", marks=pytest.mark.long),
    ],
)
def test_the_potential_and_the_field_of_pw_come_back(name, guide, solids):
    folder = solids / "pseudos" / FOLDERS[name] if name in FOLDERS else DATA_SETS
    save = run_input((solids / "espresso" / f"{name}.in").read_text(), folder)[0]
    found = sb.read_calculation(save)
    result = sb.invert(found, guide=guide)
    long_waves, levels = errors_against_pw(result, save)
    assert long_waves < 3e-3 and levels < 1e-4 and band_against_pw(result, save)[0] > 0.9
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=1e-4)
    assert (result.b_xc is None) == (name in ("pt-soc", "gaas-soc"))
    if name == "gaas-soc":
        ours, theirs = (
            result.bands[~result.basis.k_fractional.any(axis=1)][0],
            found.density.levels.eigenvalues[0, 0],
        )
        assert ours[27] - ours[23] == pytest.approx(theirs[27] - theirs[23], abs=2e-3 * ELECTRONVOLT)
        assert ours[27] - ours[23] > 0.3 * ELECTRONVOLT
    if result.b_xc is None:
        return
    space, weights = result.basis.fields, np.maximum(np.asarray(result.reference), 0)
    true = (plotted(save, f"plot_num = 18, spin_component = {axis}", f"b{axis}") for axis in (1, 2, 3))
    apart = (
        ours.coefficients - interpolant(each, space.m) for ours, each in zip(result.b_xc, true, strict=True)
    )
    errors = np.linalg.norm(
        [space.field(each * (space.g_squared <= 2 * result.basis.e_cut)) for each in apart], axis=0
    )
    assert np.average(errors**2, weights=weights) ** 0.5 < 3e-3
    assert np.mean((errors < result.b_xc_band.sample()[1])[weights > 1e-3]) > 0.9
    assert (
        np.mean((np.linalg.norm(result.torque, axis=0) < result.torque_band.sample()[1])[weights > 1e-3])
        > 0.9
    )


ABINIT = {
    "spin-orbit": """acell 3*10.6 rprim 0 .5 .5 .5 0 .5 .5 .5 0 natom 2 ntypat 2 typat 1 2 znucl 31 33
        xred 0 0 0 .25 .25 .25 ecut 12 nspden 1 nband 12 ngkpt 2 2 2
        pseudos "Ga-low_r.psp8, As_r.psp8" """,
    "magnet": """acell 3*12 rprim 0 .5 .5 .5 0 .5 .5 .5 0 natom 1 ntypat 1 typat 1 znucl 33 xred 0 0 0
        ecut 10 nspden 4 spinat 1 1 1 kptopt 4 nband 12 ngkpt 2 2 2 occopt 7 tsmear 0.01
        pseudos "As_r.psp8" """,
}


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("abinit") or not ABINIT_SETS.is_dir(), reason="needs abinit and its data"
)
@pytest.mark.parametrize(("name", "suffix"), [("spin-orbit", ""), ("magnet", ".nc")])
def test_the_levels_of_abinit_come_back(name, suffix, tmp_path):
    for file in re.findall(r"[\w-]+\.psp8", ABINIT[name]):
        shutil.copy(ABINIT_SETS / file, tmp_path)
    common = f"nspinor 2 ixc 7 nshiftk 1 shiftk 0 0 0 tolvrs 1e-14 nstep 80 prtwf 0 iomode {3 * bool(suffix)}"
    (tmp_path / "run.abi").write_text(f"{common}\n{ABINIT[name]}\n")
    measured(["abinit", "run.abi"], folder=tmp_path, variables=ONE_CORE)
    result = sb.invert(sb.read_calculation(tmp_path / f"runo_DEN{suffix}"), guide="lda_x")
    assert result.basis.system.spin_orbit and (result.moment > 1) == (name == "magnet")
    assert not {"v_xc", "gap"} & set(result.withheld)
    with h5py.File(tmp_path / "runo_EIG.nc") as file:
        theirs = file["Eigenvalues"][0, 0, : result.basis.occupied]
    ours = result.bands[~result.basis.k_fractional.any(axis=1)][0, : len(theirs)]
    assert np.ptp(ours - theirs) / 2 < 1e-4 and np.diff(theirs)[2:].max() > 0.1 * ELECTRONVOLT


@pytest.mark.slow
def test_generalised_hartree_fock_has_pyscfs_energy_for_the_same_orbitals():
    gto, scf, df = (pytest.importorskip(f"pyscf.pbc.{name}") for name in ("gto", "scf", "df"))
    atoms = [("Si", [0, 0, 0]), ("Si", [0.27, 0.24, 0.22])]
    system = sb.System(lattice=LOPSIDED[::-1], atoms=atoms, pseudopotentials="gth-lda", non_collinear=True)
    basis = sb.PlaneWaveBasis(system, n_bvk=(2, 1, 1), e_cut=26, symmetry=False)
    places = [("Si", position) for position in system.positions @ system.lattice]
    keys = {"unit": "bohr", "basis": "gth-szv", "pseudo": "gth-pade", "ke_cutoff": 104, "verbose": 0}
    cell = gto.M(a=system.lattice, atom=places, **keys)
    theirs = scf.KGHF(cell, basis.k_points, exxdiv="ewald")
    draw, matrices, waves = np.random.default_rng(0), [], []
    for k, overlap in zip(basis.k_points, theirs.get_ovlp(), strict=True):
        random = draw.standard_normal((2 * cell.nao, 16)).view(complex)  # with spins in every direction
        spinors = random @ np.linalg.inv(np.linalg.cholesky(random.conj().T @ overlap @ random)).conj().T
        matrices.append(spinors @ spinors.conj().T)
        in_waves = df.ft_ao.ft_ao(cell, basis.m @ system.cell.reciprocal, kpt=k)
        waves.append(np.concatenate([in_waves @ part for part in np.split(spinors, 2)]).T)
    orbitals = Orbitals.from_whole(basis, np.array(waves) * basis.mask[:, None] / system.cell.volume**0.5)
    ours = MeanField(basis, Weights()).evaluate(orbitals, np.ones((2, 8))).energy
    assert ours == pytest.approx(theirs.energy_tot(np.array(matrices)), abs=2e-6)


@pytest.mark.slow
def test_a_spinor_run_of_qmcpack_gives_its_magnetisation(tmp_path, cli):
    folder = shutil.copytree(FAULTS / "qmcpack" / "spinor", tmp_path / "run")
    (source,), statistics = folder.glob("*.xml"), folder / "vmc.s000.stat.h5"
    estimator = (
        '<estimator type="MagnetizationDensity"><parameter name="grid">16 16 16</parameter></estimator>'
    )
    source.write_text(
        source.read_text().replace("</hamiltonian>", f"</hamiltonian><estimators>{estimator}</estimators>")
    )
    with h5py.File(statistics, "r+") as file:
        counts = file["SpinDensity/u/value"][()]
        file["MagnetizationDensity/value"] = (counts[:, :, None] * [0.1, 0, -0.2]).reshape(len(counts), -1)
    found = sb.read_field(statistics)
    assert found.magnetisation_vector == pytest.approx(np.multiply.outer([0.1, 0, -0.2], found.values))
    flags = [
        "--pseudopotentials",
        f"Si={FEATURES / 'heavy.upf'}",
        "--electrons",
        8,
        "--n-bvk",
        1,
        "--e-cut",
        2,
    ]
    cli(
        "invert",
        statistics,
        "-o",
        tmp_path / "out.h5",
        *flags,
        "--epsilon",
        1,
        "--temperature",
        0.05,
        "--same-basis",
    )
    (result,) = sb.load(tmp_path / "out.h5").inversions
    assert result.basis.system.spin_orbit and result.b_xc[0].mean < 0 < result.b_xc[2].mean
    source.write_text(source.read_text().replace(estimator, estimator.replace("16 16 16", "8 32 16")))
    with pytest.raises(sb.InputError, match="another grid"):
        sb.read_field(statistics)
