"""Open shells and magnets."""

import numpy as np
import pytest
from crystals import long_wave_error, silicon
from support import FAULTS, FEATURES, chain, half_range, needs_gth_tables
from surveys.peers import ring_hartree_fock

import sable_hpc as sb

EXPONENTIAL = {"gamma": 0.41922657, "strength": 0.89823065}


def atoms(nuclei, electrons, unpaired, length=41.04, g_cut=128):
    wells = [sb.Nucleus(center=x, charge=charge) for charge, x in nuclei]
    return sb.PlaneWaveBasis(
        sb.System(lattice=length, electrons=electrons, unpaired=unpaired, potential=wells, **EXPONENTIAL),
        g_cut=g_cut,
    )


@pytest.fixture(scope="module")
def radical(tmp_path_factory):
    return sb.run(FEATURES / "radical.toml", tmp_path_factory.mktemp("radical") / "out.h5")


@pytest.mark.parametrize("spins", [1, 2])
def test_one_electron_cancels_its_own_hartree_potential(spins):
    state = sb.hartree_fock(atoms([(1, 3.0), (0.6, 4.5)], 1, 1, 16, 64))
    result = sb.invert(state.basis, state if spins == 2 else state.density)
    values = (result.by_spin("v_xc")[0] + result.v_h).sample()[1]
    assert result.converged and len(result.by_spin("v_xc")) == spins
    assert half_range(
        values[state.density.sample()[1] > 0.01]
    ) < 1e-3 and state.spin_squared == pytest.approx(0.75)


def test_the_exchange_part_of_a_spin_with_one_electron_cancels_its_hartree_potential():
    state = sb.hartree_fock(atoms([(2, 1.0), (1, 3.0)], 3, 1, 6, 24))
    total, down = state.density, (state.density - state.magnetisation) / 2
    # Another density is inverted, so v_xc is not v_x.
    result = sb.invert(state.basis, [2 * total / 3, total / 3], hartree_fock=state, epsilon=1e-9)
    own = state.basis.hartree_potential(down)
    is_dense = down.sample()[1] > 0.01
    assert half_range((result.by_spin("v_x")[1] + own).sample()[1][is_dense]) < 1e-3
    assert half_range((result.by_spin("v_xc")[1] + own).sample()[1][is_dense]) > 0.1


@pytest.mark.parametrize(("charge", "energy", "grid_error"), [(1, -0.67003, 1e-3), (3, -4.20108, 3e-3)])
def test_atoms_have_their_published_unrestricted_energies(charge, energy, grid_error):
    """From pedersor/DFT_1d, whose grid lowers them."""
    assert 0 < sb.hartree_fock(atoms([(charge, 0)], charge, 1)).energy.total - energy < grid_error


def test_pyscf_finds_the_same_unrestricted_state_on_the_ring(radical):
    pytest.importorskip("pyscf")
    theirs, ours = ring_hartree_fock(radical.basis), radical.hartree_fock
    assert theirs.converged and ours.energy.total == pytest.approx(theirs.e_tot / 3, abs=1e-8)
    assert ours.spin_squared == pytest.approx(theirs.spin_square()[0], abs=1e-5) and ours.moment == 1


def test_free_spins_part_only_where_that_lowers_the_energy():
    def gain(bond):
        paired, free = (sb.hartree_fock(atoms([(1, 0), (1, bond)], 2, each, 20, 40)) for each in (None, 0))
        return paired.energy.total - free.energy.total, free.spin_squared

    assert gain(1.2) == pytest.approx((0, 0), abs=1e-9)
    assert gain(4.0)[0] > 0.05 and gain(4.0)[1] > 0.8


def test_an_odd_count_without_unpaired_names_both_keys():
    with pytest.raises(sb.InputError, match=r"electrons.*unpaired"):
        sb.hartree_fock(chain(electrons=3))


def test_each_spin_gets_the_potential_that_made_it():
    def source(electrons, *wells):
        system = sb.System(lattice=5.0, electrons=2 * electrons, potential=wells, strength=0)
        return sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=3, g_cut=14))

    well, other = sb.Gaussian(center=1.0, depth=3.0, width=0.6), sb.Gaussian(center=3.2, depth=2.0, width=0.8)
    up, down = source(2, well, other), source(1, other)
    basis = sb.PlaneWaveBasis(sb.System(lattice=5.0, electrons=3, unpaired=1), n_bvk=3, g_cut=14)
    result = sb.invert(basis, [up.density / 2, down.density / 2], epsilon=1e-10)
    for found, made in zip(result.by_spin("v_s"), (up, down), strict=True):
        assert half_range((found - made.v_ext).sample()[1]) < 1e-3
    assert result.v_spin.mean == pytest.approx(0, abs=1e-12)
    assert half_range((result.u_spin - (up.v_ext - down.v_ext) / 2).sample()[1]) < 1e-3
    with pytest.raises(sb.InputError, match="order of the columns"):
        sb.invert(basis, [down.density / 2, up.density / 2])


def test_two_spins_go_through_files_and_figures(radical, cli, tmp_path):
    (result,) = radical.inversions
    assert (
        cli("export", radical.path, "-o", tmp_path / "f.csv").status
        == cli("export", radical.path, "-o", tmp_path / "f.npz").status
        == 0
    )
    table, arrays = np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True), np.load(tmp_path / "f.npz")
    assert (
        table["v_xc_down"] == pytest.approx(result.by_spin("v_xc")[1](table["x"]))
        and "v_xc" not in table.dtype.names
    )
    assert len(arrays["v_s"]) == len(arrays["levels"]) == 2 and radical.bands(0).energies_down is not None
    for name in ("up", "down"):
        np.savetxt(tmp_path / f"{name}.dat", np.c_[table["x"], table[f"rho_ref_{name}"]])
    for source in (
        [tmp_path / "f.csv", "--column", "rho_ref_up", "rho_ref_down"],
        [tmp_path / "up.dat", tmp_path / "down.dat"],
    ):
        flags = "--n-bvk", 3, "--g-cut", 8, "--epsilon", 1e-3, "--force"
        assert cli("invert", *source, "-o", tmp_path / "again.h5", *flags).status == 0
        (again,) = sb.load(tmp_path / "again.h5").inversions
        assert (again.reference_magnetisation - result.reference_magnetisation).norm() < 1e-12
    assert (
        cli("plot", radical.path, "-o", tmp_path).status == 0 and "↓" in (tmp_path / "v_xc.csv").read_text()
    )


def test_a_chgcars_second_grid_is_its_magnetisation(tmp_path):
    lines = (FAULTS / "CHG").read_text().splitlines()
    image = lines[len(lines) // 2 :]
    start = next(i for i, line in enumerate(image) if line.split() == ["8"] * 3)
    quarter = [" ".join(str(float(word) / 4) for word in line.split()) for line in image[start + 1 :]]
    (tmp_path / "CHGCAR").write_text(
        "\n".join([*image, "augmentation occupancies 1 1", "0.1", image[start], *quarter, ""])
    )
    samples = sb.read_field(tmp_path / "CHGCAR")
    assert samples.magnetisation == pytest.approx(samples.values / 4)
    paired = sb.PlaneWaveBasis(sb.System(lattice=samples.lattice, electrons=8), g_cut=2)
    assert "magnetisation was not used" in " ".join(sb.invert(paired, samples, epsilon=1.0).notes)
    with pytest.raises(sb.InputError, match="unpaired"):
        sb.invert(paired, [samples.values / 2] * 2)


def test_an_antiferromagnet_has_the_symmetry_of_its_spins():
    def pair(*moments):
        listed = [
            {"element": "Si", "position": [0.5 * i, 0, 0], "moment": each} for i, each in enumerate(moments)
        ]
        return silicon(1, 3, np.diag([15.0, 7, 7.5]), system={"atoms": listed, "electrons": 2, "unpaired": 0})

    state, bare = sb.hartree_fock(pair(1, -1)), pair(0, 0)
    result = sb.invert(bare, state, epsilon=1e-5)
    assert state.absolute_moment > 0.5 and result.converged and 2 * len(result.basis.group) == len(bare.group)
    assert (result.magnetisation - state.magnetisation).norm() < 1e-3 * state.magnetisation.norm()


def test_a_magnets_potentials_come_back_with_their_splitting(tmp_path):
    state = sb.run(FEATURES / "negative-moment.toml", tmp_path / "out.h5").ground_state
    result = sb.invert(state.basis, state, epsilon=1e-7)
    assert (
        long_wave_error(result.v_spin - state.v_local_spin, result)
        < 1e-4
        < long_wave_error(result.v_spin, result) / 10
    )


@needs_gth_tables
@pytest.mark.slow
def test_a_free_moment_is_the_one_of_least_energy_and_its_splitting_comes_back(tmp_path):
    results = sb.run(FEATURES / "free-moment.toml", tmp_path / "out.h5")
    state, system = results.ground_state, results.basis.system
    assert system.unpaired is None and 0.5 < state.moment == results.inversions[0].moment
    assert state.magnetisation.integral == pytest.approx(state.moment)

    def energy(moment):
        fixed = results.basis.with_unpaired(moment)
        return sb.kohn_sham(fixed, temperature=0.05, smearing="gaussian", start=state).energy.total

    less, same, more = (energy(state.moment + step) - state.energy.total for step in (-0.01, 0, 0.01))
    assert abs(same) < 1e-9 and less == pytest.approx(more, rel=0.2) and more > 1e-7
    result = sb.invert(state, epsilon=1e-8)
    assert (
        result.v_spin.mean == pytest.approx(state.v_local_spin.mean, abs=1e-4) and result.v_spin.mean < -1e-3
    )
    assert result.bands[:, :3] - result.fermi_level == pytest.approx(
        state.bands[:, :3] - state.fermi_level, abs=1e-5
    )
    with pytest.raises(sb.InputError, match="temperature"):
        sb.kohn_sham(results.basis, free_moment=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flags"), [("li-hf", ["--column", 2, 3]), ("li-dmrg", [])])
@pytest.mark.long
def test_lithium_inverts_with_the_automatic_epsilon(name, flags, dmrg, cli, tmp_path):
    interaction = [word for key, value in EXPONENTIAL.items() for word in (f"--{key}", value)]
    assert (
        cli(
            "invert", dmrg / f"{name}.dat", "-o", tmp_path / "o.h5", *interaction, "--nucleus", 3, 0, *flags
        ).status
        == 0
    )
    (result,) = sb.load(tmp_path / "o.h5").inversions
    assert len(result.by_spin("v_xc")) == 1 + bool(flags) and result.distance < 1e-3
    for potential, density in zip(result.by_spin("v_xc"), result.by_spin("density"), strict=True):
        assert half_range(potential.sample()[1][density.sample()[1] > 0.01]) < 0.5


@needs_gth_tables
def test_a_functionals_gap_is_defined_as_the_inversions_is():
    atom = sb.System(lattice=7 * np.eye(3), atoms=[("P", [0, 0, 0])], unpaired=3, pseudopotentials="gth-lda")
    state = sb.kohn_sham(sb.PlaneWaveBasis(atom, e_cut=4), stability=False)
    result = sb.invert(state, guide="none")
    row = sb.score(result, ["lda"])["lda"]
    assert result.gap - state.gap > 0.03  # within a spin, and across both
    assert (row.gap, row.own_gap) == pytest.approx((result.gap, result.gap), abs=2e-3)
