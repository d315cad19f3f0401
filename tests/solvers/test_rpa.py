"""RPA: against sums over states, finite differences, the uniform gas, FCI, and published numbers."""

import json
import shutil
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from crystals import augmented, lopsided, metal, silicon
from support import FEATURES, KILLED_AT_STEP, chain, execute, long, sheet, slow

import sable_hpc as sb
from sable_hpc.analysis.quasiparticles import _beside, _place, _Valley
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.benchmark.espresso import run_pw, two_atoms
from sable_hpc.model.interaction import Interaction
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.solvers.rpa.correlation import correlation
from sable_hpc.solvers.rpa.gas import gas_correlation, lindhard, remainder
from sable_hpc.solvers.rpa.long_waves import LongWaves
from sable_hpc.solvers.rpa.screening import Pairing, Screening
from sable_hpc.solvers.rpa.self_energy import Edge, self_energies
from sable_hpc.solvers.starts import random_potential

COULOMB = Interaction(4 * np.pi, 0.0)
CHAIN = """
basis = { n_bvk = 5, g_cut = 8 }
reference = { kind = "rpa", tolerance = 1e-4 }
[system]
lattice = 3.1
electrons = 2
potential = [{ kind = "fourier", terms = [{ m = 1, cos = -1.5, sin = 0.4 }, { m = 2, cos = 0.5 }] }]
"""
SILICON = (FEATURES / "other" / "rpa.toml").read_text()


def rough_potential(basis):
    if not basis.system.atoms:
        return basis.external
    return basis.vector(sb.kohn_sham(basis, tolerance=1e-3, stability=False).v_local_components)


def zinc_blende(**options):
    """Two kinds of silicon, which take the centre of inversion away."""
    atoms = [{"element": "Si", "position": [x] * 3, "moment": x} for x in (0.0, 0.25)]
    return silicon(e_cut=3, system={"atoms": atoms, "unpaired": 0}, **options)


def layer(height=16.0, n_bvk=(2, 2, 1), e_cut=2, **options):
    """A sheet of atoms with an insulator's electrons, in a vacuum."""
    atoms = [("Si", (0, 0, 0.5))]
    system = {"atoms": atoms, "electrons": 2}
    return silicon(n_bvk, e_cut, np.diag([6.5, 7.0, height]), system=system, **options)


def ring_by_casida(basis):
    """E_c per cell, and Σ_x + Σ_c(ε) of every level, from the excitations of the whole ring."""
    (cells,), length, system = basis.n_bvk, basis.system.cell.volume, basis.system
    steps = np.sort((np.rint(basis.k_fractional * cells) + cells * basis.m.T).ravel())
    points = 2 * len(steps)
    x, unit = np.arange(points) * cells * length / points, 2 * np.pi / (cells * length)
    waves = np.exp(1j * unit * np.outer(x, steps)) / points**0.5
    levels, vectors = np.linalg.eigh(
        np.diag((unit * steps) ** 2 / 2) + waves.conj().T @ (basis.v_ext(x)[:, None] * waves)
    )
    orbitals, full = waves @ vectors, cells * system.electrons // 2
    spectrum = system.interaction((unit * np.fft.fftfreq(points, 1 / points)) ** 2) / (cells * length)
    kernel = np.fft.ifft(spectrum, norm="forward").real[np.subtract.outer(*[np.arange(points)] * 2)]
    pairs = (orbitals[:, :full, None].conj() * orbitals[:, None, full:]).reshape(points, -1)
    gaps = (levels[full:] - levels[:full, None]).ravel()
    coupling = 2 * pairs.conj().T @ kernel @ pairs
    squares, modes = np.linalg.eigh(np.diag(gaps**2) + 2 * np.sqrt(np.outer(gaps, gaps)) * coupling)
    energy = (np.sqrt(squares).sum() - gaps.sum() - np.trace(coupling).real) / (2 * cells)
    fields = kernel @ (pairs * np.sqrt(2 * gaps)) @ modes / squares**0.25

    def sigma(n):
        own = orbitals[:, n, None] * orbitals.conj()
        signs = np.where(np.arange(len(levels)) < full, -1, 1)[:, None]
        poles = np.abs(own.T @ fields) ** 2 / (levels[n] - levels[:, None] - signs * np.sqrt(squares))
        return -np.trace(own[:, :full].conj().T @ kernel @ own[:, :full]).real, poles.sum()

    return energy, np.array([sigma(full - 1), sigma(full), sigma(full - 2)])


def test_a_ring_has_the_energy_and_self_energy_of_its_excitations():
    well = sb.Gaussian(center=1.0, depth=9.0, width=0.6)
    basis = sb.PlaneWaveBasis(
        sb.System(lattice=3.1, electrons=4, gamma=0.8, potential=well), n_bvk=3, g_cut=5
    )
    energy, sigmas = ring_by_casida(basis)
    screening, every_wave = Screening(Pairing(basis), basis.external), 5 * basis.e_cut
    assert correlation(screening, every_wave, accuracy=1e-10).energy == pytest.approx(energy, abs=1e-9)
    edges = [Edge.at(screening, 0, np.zeros(1), is_full) for is_full in (True, False)]
    edges.append(Edge.at(screening, 0, np.array([1 / 3]), True))  # which lies inside its band
    assert self_energies(screening, edges, every_wave) == pytest.approx(sigmas, abs=2e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sheet((3, 2), 2.5, shift=[False, True]),
        lambda: lopsided((3, 1, 1), e_cut=3, system={"unpaired": 0}),
        lambda: lopsided(1, e_cut=3, system={"unpaired": 2}),
        lambda: silicon(2, 3),
        *slow(zinc_blende, layer),
    ],
)
def test_the_derivatives_are_those_of_finite_differences(make):
    basis = make()
    pairing, step = Pairing(basis), 1e-5 * random_potential(basis, 1)
    potential = rough_potential(basis) + 0.005 * random_potential(basis, 2) * (basis.k.spins - 1)
    here, above, below = (
        correlation(Screening(pairing, potential + sign * step), basis.e_cut / 2, accuracy=1e-8)
        for sign in (0, 1, -1)
    )
    assert basis.pair(here.derivative, step) == pytest.approx((above.energy - below.energy) / 2, rel=1e-4)
    of_head = (above.head_energy - below.head_energy) / 2
    assert basis.pair(here.head_derivative, step) == pytest.approx(of_head, rel=1e-4, abs=1e-13)


@pytest.mark.parametrize("make", [lambda **keys: silicon(2, 3, **keys), *slow(zinc_blende)])
def test_symmetry_and_real_arithmetic_change_no_number(make):
    found, potential = [], rough_potential(make()) + 0.002 * random_potential(make(), 3)
    for basis in (make(), make(symmetry=False)):
        screening = Screening(Pairing(basis), potential)
        edges = [Edge.at(screening, 0, np.array([x, 0, x]), not x) for x in (0.0, 0.4)]
        own = correlation(screening, 1.2)
        found.append(
            [own.energy, *make().symmetrised(own.derivative), *self_energies(screening, edges, 1.2).ravel()]
        )
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_the_limit_of_long_waves_keeps_the_sum_rule():
    """Thomas, Reiche and Kuhn's: far above every level the head of the response is the plasma's."""
    well = sb.Gaussian(center=[0.3, 0.1, 0.2], depth=4.0, width=1.0)
    system = sb.System(lattice=5 * np.eye(3), electrons=2, interaction="coulomb", potential=well)
    basis = sb.PlaneWaveBasis(system, n_bvk=2, shift=True, e_cut=8)
    screening = Screening(Pairing(basis), basis.external)
    transfer = next(each for each in screening.pairing.transfers if each.approach)
    far = replace(screening.frequencies(1e-8), points=np.array([1e3]), weights=np.ones(1))
    heads = screening.dielectric(transfer, screening.waves(transfer, 0.1), far)[2]
    assert 1e6 * heads[0] == pytest.approx(4 * np.pi * 2 / 5**3, rel=0.02)


@pytest.mark.parametrize("polarisability", [0.0, 2.0])
def test_a_sheets_sum_over_the_mesh_is_its_integral_at_any_height(polarisability):
    """For a Gaussian charge of unit width, in a layer of its own profile with -χ = α q² per area."""
    from scipy.integrate import quad
    from scipy.special import erfcx

    def screening(q):
        return 1 + 2 * np.pi * polarisability * q * erfcx(q)

    wanted = quad(lambda q: np.exp(-q * q) * erfcx(q) / screening(q), 0, 9)[0]
    for height in (14.0, 40.0):
        basis = layer(height, (5, 5, 1))
        long_waves, charge = LongWaves(basis), basis.fields.field(np.exp(-basis.fields.g_squared / 2))
        m = np.indices((50, 50, 61)).reshape(3, -1).T / [5, 5, 1] - [5, 5, 30]
        vectors = m @ long_waves.cell.reciprocal
        total = long_waves(m) / screening(np.hypot(*vectors.T[:2])) @ np.exp(-(vectors**2).sum(axis=1))
        total += long_waves.at_zero()
        total += long_waves.polarisation_at_zero(polarisability / height * np.eye(3), charge, charge)
        assert total / (25 * long_waves.cell.volume) == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(
    ("radius", "polarised", "wanted"), [(1, 0, -0.0787), (2, 0, -0.0618), (5, 0, -0.0425), (2, 1, -0.0424)]
)
def test_the_uniform_gas_has_perdew_and_wangs_rpa_energy(radius, polarised, wanted):
    density = 0.75 / np.pi / radius**3
    spins = density * (1 + polarised) / 2, density * (1 - polarised) / 2
    assert gas_correlation(3, COULOMB, *spins) / density == pytest.approx(wanted, abs=1.5e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_lindhards_function_is_the_sum_over_the_fermi_sea(dimension):
    points = round(3e5 ** (1 / dimension))
    k = (np.indices([points] * dimension).reshape(dimension, -1) + 0.5) * 2 / points - 1
    apart = 0.7 * k[0, (k**2).sum(axis=0) < 1] + 0.7**2 / 2
    wanted = (2 * apart / (apart**2 + 0.4**2)).sum() / (np.pi * points) ** dimension
    assert lindhard(dimension, 1.0, 0.7, 0.4) == pytest.approx(wanted, rel=3e-3)


def test_free_electrons_on_a_long_ring_have_the_gass_energy():
    system = sb.System(lattice=60.0, electrons=42)
    basis = sb.PlaneWaveBasis(system, g_cut=85)
    edge = 60.5 * 2 * np.pi / 60
    found = correlation(Screening(Pairing(basis), basis.external), edge**2 / 2).energy / 60
    assert found == pytest.approx(gas_correlation(1, system.interaction, 0.35, 0.35, most=edge), rel=5e-3)


@pytest.mark.parametrize("interaction", [COULOMB, *slow(Interaction(4 * np.pi, 1.0))])
def test_the_remainders_potential_is_its_derivative(interaction):
    spins, steps = np.array([[0.03, 0.2], [0.01, 0.2]]), 1e-6 * np.eye(2)[:, :, None]
    for step, potential in zip(steps, remainder(3, interaction, 4.0, spins)[1], strict=True):
        above, below = (remainder(3, interaction, 4.0, spins + sign * step)[0] for sign in (1, -1))
        assert potential == pytest.approx((above - below) / 2e-6, rel=1e-6)
    paired = remainder(3, interaction, 4.0, np.array([[0.4]]))
    assert paired[1] == pytest.approx(remainder(3, interaction, 4.0, spins)[1][0, 1])


@cache
def solved_chain():
    return sb.rpa(chain(4, 3, g_cut=10), response_cut=80, remainder=False, tolerance=1e-6)


def test_the_potential_makes_the_energy_stationary():
    state = solved_chain()
    basis, system = state.basis, state.basis.system

    def total(potential):
        moved = sb.PlaneWaveBasis(
            sb.System(lattice=3.1, electrons=4, gamma=0.8, potential=potential), n_bvk=3, g_cut=10
        )
        free = sb.minimise(moved, lambda_h=0, lambda_x=0, tolerance=1e-12)
        parts = sb.rpa_energy(free, response_cut=80)
        electrostatic = (basis.v_ext + free.v_h / 2).pair(free.density)
        return free.energy.kinetic + electrostatic + parts.exchange + parts.correlation

    assert state.converged and system.electrons == 4
    assert total(state.v_local) == pytest.approx(state.energy.total, abs=1e-6)
    rises = [total(state.v_local + sign * state.v_c) - total(state.v_local) for sign in (1, -1)]
    assert rises[0] > 0 and rises[0] == pytest.approx(rises[1], rel=0.03)


def test_the_inversion_takes_over_the_split_the_gaps_and_the_errors(tmp_path):
    state = solved_chain()
    sb.save(tmp_path / "a.h5", state, sb.invert(state))
    results = sb.load(tmp_path / "a.h5")
    (result,) = results.inversions
    assert (result.v_c - state.v_c).norm("L2") < 0.02 * state.v_c.norm("L2")
    assert result.discontinuity == results.ground_state.discontinuity == state.discontinuity > 0
    assert result.quasiparticle_gap == pytest.approx(result.fundamental_gap + result.discontinuity, abs=1e-4)
    assert result.decomposition.correlation == pytest.approx(state.energy.correlation, abs=1e-6)
    assert result.errors.basis.value > 0


@pytest.mark.parametrize("keys", [{"response_mesh": 4}, *slow({"response_cut": 2}, {"response_mesh": 1})])
def test_the_errors_cover_a_coarse_response(keys):
    nuclei = [sb.Nucleus(center=x, charge=1) for x in (0.0, 1.7)]
    basis = sb.PlaneWaveBasis(
        sb.System(lattice=5.0, electrons=2, gamma=0.5, potential=nuclei), n_bvk=8, g_cut=6
    )
    rough, fine = (sb.rpa(basis, **each, tolerance=1e-4) for each in (keys, {"response_cut": basis.e_cut}))
    for name in ("fundamental_gap", "discontinuity", "quasiparticle_gap"):
        assert abs(getattr(rough.rpa, name) - getattr(fine.rpa, name)) < getattr(rough.rpa, f"{name}_error")
    assert abs(rough.energy.total - fine.energy.total) < rough.rpa.energy_error
    assert abs(rough.energy.correlation - fine.energy.correlation) < rough.rpa.correlation_error
    assert weighted_spread(rough.v_c - fine.v_c, fine.density) < rough.rpa.v_c_error < 0.1


def test_errors_are_differences_within_one_round():
    basis = chain(2, 1, g_cut=8)
    two, more = (sb.rpa(basis, tolerance=1e-9, max_iterations=rounds) for rounds in (1, 3))
    assert more.rpa.v_c_error == pytest.approx(two.rpa.v_c_error, rel=0.02)
    assert sb.rpa(basis, start=more, tolerance=1e-4).iterations == 1


@pytest.mark.slow
def test_a_magnets_quasiparticles_know_no_constant_of_v_xc():
    """One electron: the next goes to the empty spin. LDA, from which all is counted, must drop out."""
    basis = silicon(1, 3, 8 * np.eye(3), system={"atoms": [("Si", (0, 0, 0))], "electrons": 1, "unpaired": 1})
    state = sb.rpa(basis, response_cut=1.5, remainder=False, tolerance=1e-4)
    assert state.rpa.quasiparticle_edges.endswith("for spin down")
    screening = Screening(Pairing(basis), basis.vector(state.v_local_components))
    rest = basis.vector(state.v_local_components) - basis.external - basis.vector(state.v_h)
    edges = [Edge.at(screening, 0, np.full(3, 0.5), True), Edge.at(screening, 1, np.zeros(3), False)]
    levels = self_energies(screening, edges, 1.5).sum(axis=1)
    levels += [each.states.levels[0] - basis.pair(each.density, rest) for each in edges]
    assert state.quasiparticle_gap == pytest.approx(levels[1] - levels[0], abs=2e-4)


def test_a_valley_beside_the_edge_is_found():
    state = sb.kohn_sham(silicon(4, 4), tolerance=1e-4, stability=False)
    lowest = state.bands[:, 4].argmin()
    edge = _Valley(0, False, state.basis.k_fractional[lowest], state.bands[lowest, 4])
    assert _place(state, edge) == "X" and not _beside(state, edge, 0.005)
    assert "L" in [_place(state, each) for each in _beside(state, edge, 0.075)]


@pytest.mark.slow
def test_free_spins_of_a_closed_shell_change_nothing():
    paired = chain(2, 3, g_cut=6)
    one, two = (sb.rpa(basis, tolerance=1e-5) for basis in (paired, paired.with_unpaired(0)))
    assert two.energy.total == pytest.approx(one.energy.total, abs=1e-7)
    assert two.quasiparticle_gap == pytest.approx(one.quasiparticle_gap, abs=1e-4)
    assert two.rpa.quasiparticle_edges is None


@pytest.mark.parametrize(
    ("make", "keys", "words"),
    [
        (metal, {}, "as in a metal"),
        (lambda: metal(2, system={"electrons": 4}, e_cut=2), {}, "has no gap"),
        (lambda: silicon(system={"non_collinear": True}), {}, "non-collinear"),
        (
            lambda: metal(system={"atoms": [("Al", (0, 0, 0))], "pseudopotentials": {"Al": augmented()}}),
            {},
            "norm-conserving",
        ),
        (lambda: layer(9.5), {}, "widen the vacuum"),
        (lambda: silicon(1, 2, np.diag([6.5, 12, 12]), (0.5, 0, 0)), {}, "a wire"),
        (layer, {"response_mesh": [2, 2, 2]}, "across a vacuum"),
        (silicon, {"response_cut": 9}, "above the orbitals' e_cut"),
        (chain, {"response_mesh": [2, 2]}, "one for each of 1"),
        (chain, {"response_mesh": 10**6}, "the limit is"),
    ],
)
def test_what_is_out_of_reach_is_refused_with_its_reason(make, keys, words):
    with pytest.raises(sb.InputError, match=words):
        sb.rpa(make(), **keys)


@pytest.mark.slow
def test_the_command_takes_a_calculation_and_its_result_is_like_any_other(cli, solids, tmp_path):
    if not shutil.which("pw.x"):
        pytest.skip("needs pw.x")
    run_pw(two_atoms("Si Si", 10.26, 0.25, 3.5, 2, shift=False).text(solids / "pseudos" / "pbe"), tmp_path)
    result = tmp_path / "a.h5"
    done = cli("rpa", tmp_path / "pw.save", "-o", result, "--response-cut", 1.5, "--no-remainder")
    assert done.status == 0 and "as plain RPA, with no remainder" in " ".join(done.out.split())
    state = sb.load(result).ground_state
    assert state.rpa.response_cut == 1.5 and state.energy.xc < 0  # that of the core correction
    assert "lda" in cli("score", result, "lda").out
    assert cli("export", result, "-o", tmp_path / "a.npz").status == 0
    fields = np.load(tmp_path / "a.npz")
    assert fields["v_x"] + fields["v_c"] == pytest.approx(fields["v_xc"], abs=1e-12)
    assert "neither a .save folder" in cli("rpa", result, "-o", tmp_path / "b.h5").err


def test_too_few_rounds_give_no_gaps():
    state = sb.rpa(chain(2, 1, g_cut=6), max_iterations=1, tolerance=1e-9)
    assert not state.converged and state.discontinuity is None


def numbers(summary):
    (run,) = summary["inversions"]
    names = "fundamental_gap", "discontinuity", "discontinuity_error", "vxc_norm"
    return [summary["reference"]["energy"]["total"], *(run[name] for name in names)]


def run_case(folder, text, name, *flags, **options):
    (folder / "case.toml").write_text(text)
    done = execute("run", folder / "case.toml", "-o", folder / name, *flags, **options)
    assert done.returncode == 0, done.stderr
    return done, json.loads(execute("show", "--json", folder / name).stdout)


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_last_q(tmp_path):
    whole = run_case(tmp_path, CHAIN, "whole.h5")[1]
    for step in (4, 9):  # within the first round, and within the second
        words = "state", step, "run", tmp_path / "case.toml", "-o", tmp_path / "a.h5", "--checkpoint", 0
        assert execute(*words, command=[sys.executable, "-c", KILLED_AT_STEP]).returncode == -9
    done, resumed = run_case(tmp_path, CHAIN, "a.h5")
    assert "RPA resumes from its checkpoint" in done.stderr and "Quasiparticle gap" in done.stdout
    assert numbers(resumed) == pytest.approx(numbers(whole), abs=1e-7)


@pytest.mark.mpi
def test_ranks_share_the_pairs(tmp_path):
    alone, shared = (run_case(tmp_path, SILICON, f"{n}.h5", ranks=n)[1] for n in (0, 2))
    assert numbers(shared) == pytest.approx(numbers(alone), abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda **keys: chain(2, 3, g_cut=6, **keys), *long(lambda **keys: silicon(2, 3, **keys), layer)]
)
def test_a_device_gives_the_hosts_numbers(make, device):
    host, there = (sb.rpa(make(backend=name)) for name in ("numpy", "cupy"))
    assert there.energy.total == pytest.approx(host.energy.total, abs=1e-5)
    assert there.quasiparticle_gap == pytest.approx(host.quasiparticle_gap, abs=1e-4)


def monte_carlo_silicon(solids, mesh):
    atoms = [("Si", (x, x, x)) for x in (-0.125, 0.125)]
    system = {"atoms": atoms, "pseudopotentials": {"Si": solids / "qmc" / "si.upf"}}
    return silicon(mesh, 12.5, 5.1315435 * (1 - np.eye(3)), system=system)


@pytest.mark.slow
def test_silicon_has_the_energy_and_derivative_of_an_independent_program(solids):
    pytest.importorskip("pyscf")
    state = sb.kohn_sham(monte_carlo_silicon(solids, 2), functional="lda_x+lda_c_pz", stability=False)
    found = sb.rpa_energy(state, response_mesh=2, response_cut=2, head=False)
    assert found.correlation == pytest.approx(-0.347361, abs=1e-6)
    places = state.basis.fields.index(np.array([[1, 1, 1], [2, 1, 1], [2, 2, 2], [2, 2, 0]]))
    wanted = [3.8463e-4, -3.083e-5, -5.1981e-4, -1.6860e-4]
    assert found.derivatives[0].coefficients[places] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_silicon_comes_near_monte_carlo(solids):
    result = sb.invert(sb.rpa(monte_carlo_silicon(solids, 6)))
    assert abs(result.gamma_gap - 2.755 * ELECTRONVOLT) < min(0.07 * ELECTRONVOLT, result.gamma_gap_error)
    assert result.gamma_gap_error < 0.12 * ELECTRONVOLT
    table = np.loadtxt(solids / "qmc" / "si_qmc_dens_vxc.csv", delimiter=",", skiprows=1)
    points = table[:, 1:4] - 0.125 * result.basis.system.lattice.sum(axis=0)
    assert np.abs(result.reference(points) - table[:, 4]).sum() < 0.0085 * table[:, 4].sum()
