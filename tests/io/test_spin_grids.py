"""Two grids are the spins' densities, or the total and the magnetisation."""

import numpy as np
import pytest
from espresso import DATA_SETS, needs_data_sets
from support import FAULTS

import sable_hpc as sb
from sable_hpc.model.units import ELECTRONVOLT

TOTAL, SPIN = FAULTS / "h2-afm-total.cube", FAULTS / "h2-afm-spin.cube"
X = np.arange(32) / 8
UP, DOWN = (2 + np.cos(np.pi * X / 2)) / 4, (1 + 0.3 * np.cos(np.pi * X / 2)) / 4


@needs_data_sets
@pytest.mark.slow
def test_the_total_and_the_magnetisation_of_pp_x_give_the_gap_of_pw_x(cli, tmp_path):
    flags = "--pseudopotentials", f"H={DATA_SETS / 'H.pz-vbc.UPF'}", "--n-bvk", 2, "--e-cut", 7
    assert cli("invert", TOTAL, SPIN, "-o", tmp_path / "out.h5", *flags).status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    assert abs(result.moment) < 1e-6 and result.gap / ELECTRONVOLT == pytest.approx(0.98, abs=0.02)


def test_a_magnetisation_with_both_signs_needs_no_name_and_may_come_first(tmp_path):
    spin = 0.2 * np.sin(np.pi * X / 2)
    np.savetxt(tmp_path / "t.dat", np.c_[X, spin, UP])
    found = sb.read_field(tmp_path / "t.dat", column=[2, 3])
    assert found.values == pytest.approx(UP) and found.magnetisation == pytest.approx(spin)


@pytest.mark.parametrize("column", [["total", "mag"], [2, 3]])
def test_a_positive_magnetisation_is_known_by_its_column(column, tmp_path):
    np.savetxt(tmp_path / "t.dat", np.c_[X, UP + DOWN, UP - DOWN], header="x total mag")
    found = sb.read_field(tmp_path / "t.dat", column=column)
    assert found.values == pytest.approx(UP + DOWN) and found.magnetisation == pytest.approx(UP - DOWN)


@pytest.mark.parametrize(
    "names", [("up", "down"), ("spin_up", "spin_down"), ("spin1", "spin2"), ("rho_up", "spin_dn"), ("p", "q")]
)
def test_the_densities_of_the_spins_stay_what_they_are(names, tmp_path):
    paths = [tmp_path / f"{name}.dat" for name in names]
    for path, values in zip(paths, (UP, DOWN), strict=True):
        np.savetxt(path, np.c_[X, values])
    assert sb.read_field(paths).values == pytest.approx(UP + DOWN)


def test_the_noise_of_an_empty_spin_is_no_magnetisation(tmp_path):
    noise = 0.03 * np.random.default_rng(0).standard_normal(len(X))
    np.savetxt(tmp_path / "t.dat", np.c_[X, UP, noise], header="x up down")
    assert sb.read_field(tmp_path / "t.dat", column=["up", "down"]).magnetisation == pytest.approx(UP - noise)


def test_a_pair_in_python_with_a_magnetisation_is_refused():
    total, spin = sb.read_field(TOTAL), sb.read_field(SPIN)
    basis = sb.PlaneWaveBasis(sb.System(lattice=total.lattice, electrons=2, unpaired=2), e_cut=2)
    for pair in ([total, spin], [total.values, spin.values]):
        with pytest.raises(sb.InputError, match="spin down is far from positive"):
            sb.invert(basis, pair, epsilon=1)
