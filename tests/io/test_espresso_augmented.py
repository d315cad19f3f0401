"""Ultrasoft and PAW calculations of pw.x."""

import shutil
from dataclasses import replace

import pytest
from espresso import DATA_SETS, crystal, needs_data_sets, needs_pw, own_xc_energy, run_input
from support import execute, long

import sable_hpc as sb
from sable_hpc.benchmark.espresso import band_against_pw, errors_against_pw
from sable_hpc.inversion import epsilon_rules
from sable_hpc.io.codes.pseudopotentials import read_pseudopotential

pytestmark = [*needs_pw, needs_data_sets]
NICKEL = "ibrav = 2, celldm(1) = 6.65, nspin = 2, starting_magnetization(1) = 0.3, "
NICKEL += "occupations = 'smearing', degauss = 0.02"
METAL = "ibrav = 2, ecutwfc = 25, ecutrho = 200, occupations = 'smearing', degauss = 0.03"
OTHERS = {
    # Its full spin's count falls as the Fermi level rises, so two more levels give that count.
    "ultrasoft magnet": crystal(
        f"{NICKEL}, smearing = 'mv', ecutwfc = 27, ecutrho = 270", {"Ni": "Ni.pz-nd-rrkjus.UPF"}, ["Ni 0 0 0"]
    ),
    "PAW magnet": crystal(
        f"{NICKEL}, ecutwfc = 35, ecutrho = 280", {"Ni": "Ni.pbesol-n-kjpaw_psl.0.1.UPF"}, ["Ni 0 0 0"]
    ),
    "inner polynomials": crystal(f"{METAL}, celldm(1) = 9.3", {"Pb": "Pb.pz-d-van.UPF"}, ["Pb 0 0 0"]),
    "UPF 1": crystal(f"{METAL}, celldm(1) = 7.2", {"Rh": "Rh.pbe-rrkjus_lb.UPF"}, ["Rh 0 0 0"]),
    "three kinds, no symmetry": crystal(
        "ibrav = 14, celldm = 6.2, 1.05, 1.1, 0.1, 0.2, 0.15, ecutwfc = 30, ecutrho = 200, input_dft = 'pbe'",
        {"Si": "Si.pbe-rrkj.UPF", "C": "C.pbe-van_bm.UPF", "O": "O.pbe-kjpaw.UPF"},
        ["Si 0 0 0", "C .4 .3 .1", "O .55 .55 .3"],
        "2 2 1 0 0 0",
    ),
}


@pytest.fixture
def calculation(solids):
    return lambda name: run_input(OTHERS.get(name) or (solids / "espresso" / f"{name}.in").read_text())


@pytest.mark.parametrize(
    "name",
    [
        "si-us",
        "c-paw",
        "ultrasoft magnet",
        "three kinds, no symmetry",
        *long("cu-us", "PAW magnet", "inner polynomials", "UPF 1"),
    ],
)
def test_its_own_potential_comes_back(name, calculation, cli, tmp_path):
    save = calculation(name)[0]
    flags = ["--guide", "none"] * (
        name in ("cu-us", "ultrasoft magnet", "inner polynomials")
    )  # LDA made these
    assert cli("invert", save, "-o", tmp_path / "out.h5", *flags).status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    assert "hands over" not in " ".join(result.notes)
    long_waves, levels = errors_against_pw(result, save)
    assert (
        long_waves < min(1e-3, result.errors.total)
        and levels < 1e-4
        and band_against_pw(result, save)[0] >= 0.9
    )
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=1e-4)
    assert ("PAW spheres" in " ".join(result.notes)) == result.basis.system.has_paw


@pytest.mark.parametrize("name", ["cu-us", "ultrasoft magnet"])
def test_a_d_metals_path_measures_what_an_exact_one_does(name, calculation, monkeypatch):
    save = calculation(name)[0]
    usual = sb.invert(sb.read_calculation(save), guide="pbe")
    assert errors_against_pw(usual, save)[0] < 1e-3
    monkeypatch.setattr(epsilon_rules, "_OF_SOLIDS", replace(epsilon_rules._OF_SOLIDS, tolerance=0.01))
    exact = sb.invert(sb.read_calculation(save), guide="pbe")
    assert usual.epsilon == exact.epsilon
    assert usual.scan.change == pytest.approx(exact.scan.change, rel=0.3)
    assert usual.scan.u_norm == pytest.approx(exact.scan.u_norm, rel=0.03)


@pytest.mark.parametrize(("name", "functional"), [("si-us", "pbe"), ("c-paw", "pbe"), ("cu-us", "lda,pz")])
def test_our_energy_is_its_own(name, functional, calculation):
    save, energy = calculation(name)
    found = sb.read_calculation(save)
    smearing = {"temperature": found.density.temperature, "smearing": found.density.smearing}
    state = sb.kohn_sham(found.basis, functional=functional, **smearing, tolerance=1e-6, stability=False)
    assert state.converged and state.energy.total == pytest.approx(energy, abs=1e-6)


def test_a_paw_result_is_drawn_without_its_data_sets(calculation, cli, tmp_path):
    save = shutil.copytree(calculation("c-paw")[0], tmp_path / "c.save")
    assert cli("invert", save, "-o", tmp_path / "out.h5").status == 0
    with pytest.raises(sb.InputError, match="norm-conserving"):
        sb.hartree_fock(sb.read_calculation(save).basis)
    (save / "paw.txt").unlink()
    assert "paw.txt" in cli("invert", save, "-o", tmp_path / "other.h5").err
    shutil.rmtree(save)
    (result,) = sb.load(tmp_path / "out.h5").inversions
    on_the_mesh = sb.bands(result, path=result.basis.k_fractional[:2], points=1).energies[:, :4]
    assert on_the_mesh == pytest.approx(result.bands[:2, :4], abs=1e-7)
    assert (
        sb.compare(result, "pbe").rms < 1e-3 and cli("plot", tmp_path / "out.h5", "-o", tmp_path).status == 0
    )


@pytest.mark.mpi
def test_ranks_give_the_same_potential(calculation, tmp_path):
    for ranks in (0, 3):
        done = execute("invert", calculation("c-paw")[0], "-o", tmp_path / f"{ranks}.h5", ranks=ranks)
        assert done.returncode == 0, done.stderr
    one, three = (sb.load(tmp_path / f"{ranks}.h5").inversions[0] for ranks in (0, 3))
    assert abs(one.v_xc.coefficients - three.v_xc.coefficients).max() < 1e-5


def test_every_data_set_of_debians_is_read_or_refused_with_its_cause():
    refused = {}
    for path in DATA_SETS.glob("*.[Uu][Pp][Ff]"):
        try:
            read_pseudopotential(path)
        except sb.InputError as error:
            refused[path.name] = str(error)
    assert all("fully relativistic" in cause or "bare Coulomb" in cause for cause in refused.values())
    assert all("rel" in name or "coulomb" in name for name in refused)
