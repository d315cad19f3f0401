"""Two CHGCARs, whose difference is added to our own density."""

from functools import cache

import numpy as np
import paw_grids
import pytest
from crystals import LOPSIDED
from espresso import needs_data_sets, needs_pw
from support import ROOT, execute, long

import sable_hpc as sb
from sable_hpc.model.atom_spheres import Neighbourhood
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.references.grid_premises import LONE_PAW, failed_premises

ATOMS = [("Si", [0, 0, 0]), ("Si", [0.27, 0.24, 0.22])]
SHAPE = (36, 36, 36)
FLAGS = ["--baseline-functional", "lda", "--pseudopotentials", "gth-lda", "--n-bvk", 1, "--e-cut", 6]


@cache
def own(functional):
    system = sb.System(lattice=LOPSIDED, atoms=ATOMS, pseudopotentials="gth-lda")
    return sb.kohn_sham(sb.PlaneWaveBasis(system, e_cut=6), functional=functional, stability=False)


def about_atoms(radial):
    values = np.zeros(np.prod(SHAPE))
    for atom in range(2):
        near = Neighbourhood.of(own("lda").basis.system, atom, SHAPE, 3.0)
        np.add.at(values, near.places, radial(near.distances))
    return values.reshape(SHAPE)


def write(folder, functional, ripple=0.0, core=0.0, atoms=ATOMS):
    """With a charge of no multipoles in each sphere, as a data set adds, and with more valence electrons."""
    values = own(functional).density.sample(SHAPE)[1]
    values += about_atoms(
        lambda r: (ripple * (1 - r**2 / 0.3) + core / (0.2 * np.pi) ** 1.5) * np.exp(-(r**2) / 0.2)
    )
    return paw_grids.write_chgcar(folder / f"CHGCAR.{functional}", LOPSIDED, atoms, values)


def inverted(folder, ripple=0.0, core=0.0, **options):
    density = sb.read_field(write(folder, "pbe", ripple, core))
    baseline = sb.read_field(write(folder, "lda", 0.6 * ripple, core))
    return sb.invert(own("lda").basis, density, baseline=baseline, baseline_functional="lda", **options)


@pytest.mark.slow
def test_what_a_data_set_puts_in_its_spheres_changes_nothing(tmp_path):
    options = {"paw_spheres": {"Si": 2.0}, "epsilon": 1e-5, "guide": "lda"}
    plain, other = inverted(tmp_path, **options), inverted(tmp_path, ripple=0.1, core=2.0, **options)
    assert (plain.v_xc - other.v_xc).norm("L2") < 0.03 * plain.u.norm("L2")
    raw = inverted(tmp_path, ripple=0.1, **options | {"paw_spheres": False})
    assert (plain.v_xc - raw.v_rest).norm("L2") > plain.u.norm("L2") and raw.sphere_radii is None


def test_the_spheres_are_found_and_marked(tmp_path):
    result = inverted(tmp_path, ripple=0.1)
    assert abs(result.gap - own("pbe").gap) < result.gap_error and result.guide == "lda"
    result.save(tmp_path / "out.h5")
    result = sb.load(tmp_path / "out.h5").inversions[0]
    result.export(tmp_path / "line.csv", line=[0, 0, 0, -0.25, -0.25, -0.25])
    line = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True)
    edge = line["distance"][line["determined"] == 1].min()
    assert 1.4 < edge < 2.6 and edge == pytest.approx(result.sphere_radii[0], abs=0.2)
    assert "spheres" in " ".join(result.not_covered)
    assert any("spheres" in each.get_label() for each in result.plot().axes[0].collections)


def test_a_chgcar_alone_has_other_operators_unless_our_own_orbitals_made_it(tmp_path):
    basis = own("pbe").basis
    assert failed_premises(basis, sb.read_field(write(tmp_path, "pbe", ripple=0.1))) == (LONE_PAW,)
    assert failed_premises(basis, sb.read_field(write(tmp_path, "pbe"))) == ()


def test_grids_that_are_no_pair_are_refused(tmp_path, cli):
    words = ["invert", write(tmp_path, "pbe"), "-o", tmp_path / "out.h5", *FLAGS, "--baseline"]
    assert "same data sets" in cli(*words, write(tmp_path, "lda", core=1.0)).err
    moved = [ATOMS[0], ("Si", [0.28, 0.24, 0.22])]
    assert "one structure" in cli(*words, write(tmp_path, "lda", atoms=moved)).err
    smaller = paw_grids.write_chgcar(tmp_path / "CHGCAR.small", 0.996 * LOPSIDED, ATOMS, np.ones(SHAPE))
    refusal = cli(*words, smaller).err
    assert "another lattice, which differs by 0.40%" in refusal and "cut off" not in refusal
    assert "Ge" in cli(*words, write(tmp_path, "lda"), "--paw-spheres", "Ge=2").err
    assert "needs a baseline" in cli(*words[:4], *FLAGS[2:], "--paw-spheres").err


@pytest.mark.parametrize(
    "way",
    [
        pytest.param("standin", marks=pytest.mark.slow),
        pytest.param("second_device", marks=pytest.mark.second_device),
        pytest.param("ranks", marks=pytest.mark.mpi),
    ],
)
def test_on_the_device_over_ranks_and_in_a_resumed_sweep(way, tmp_path):
    plain = inverted(tmp_path, ripple=0.1, epsilon=1e-3)
    words = ["invert", tmp_path / "CHGCAR.pbe", "--baseline", tmp_path / "CHGCAR.lda", *FLAGS]
    words += ["--backend", "cupy"] * (way != "ranks")
    device = {"environment": {"PYTHONPATH": str(ROOT / "tests" / way)}}
    for epsilons in ([1e-2], [1e-2, 1e-3]):
        done = execute(
            *words,
            "-o",
            tmp_path / "out.h5",
            "--epsilon",
            *epsilons,
            **({"ranks": 2} if way == "ranks" else device),
        )
        assert done.returncode == 0, done.stderr
        assert way == "ranks" or "backend: cupy" in done.stderr
    assert (plain.v_xc - sb.load(tmp_path / "out.h5").inversions[1].v_xc).norm("L2") < 1e-3 * plain.vxc_norm


def from_chgcars(name, solids, folder, cli, *flags):
    crystal, e_cut = paw_grids.SOLIDS[name]
    if not crystal.files and not paw_grids.ABINIT_SETS.is_dir():
        pytest.skip("needs abinit-data")
    density, baseline = (paw_grids.chgcar_of(crystal, each, folder) for each in ("pbe", "lda"))
    words = [density, "--baseline", baseline, "--baseline-functional", "lda", "-o", folder / "out.h5"]
    words += ["--pseudopotentials", solids / "pseudos" / "pbe", "--n-bvk", crystal.mesh[0], "--e-cut", e_cut]
    assert cli("invert", *words, *flags).status == 0
    return sb.load(folder / "out.h5").inversions[0]


def with_pw(test):
    for mark in (*needs_pw, needs_data_sets):
        test = mark(test)
    return test


@with_pw
@pytest.mark.parametrize(
    "name", ["Si, ultrasoft", "diamond, PAW", "Si, ABINIT", *long("AlP, ABINIT, displaced")]
)
def test_pbe_comes_back_between_the_spheres(name, solids, tmp_path, cli):
    result = from_chgcars(name, solids, tmp_path, cli)
    state, true = paw_grids.own_pbe(result)
    error, covered, band = paw_grids.between_the_spheres(result, true)
    assert error < 6e-3 and covered > 0.9 and band < 4 * error
    assert abs(result.gap - state.gap) < result.gap_error < 0.35 * ELECTRONVOLT


@with_pw
@pytest.mark.long
def test_a_magnet_whose_two_grids_have_other_moments_and_fewer_electrons(solids, tmp_path, cli):
    smearing = "--temperature", paw_grids.SMEARING, "--smearing", "gaussian"
    result = from_chgcars("Fe, ultrasoft", solids, tmp_path, cli, *smearing)
    theirs = sb.read_field(tmp_path / "CHGCAR.pbe")
    assert result.moment == pytest.approx(theirs.magnetisation.mean() * theirs.cell.volume, abs=1e-4)
    assert paw_grids.between_the_spheres(result, paw_grids.own_pbe(result)[1])[1] > 0.9
