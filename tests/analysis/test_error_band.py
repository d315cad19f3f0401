"""The potential that is drawn has no ripple, and the true one lies in its band."""

from functools import cache

import numpy as np
import pytest
from crystals import silicon
from support import ROOT, free, long, slow
from surveys import solid_survey

import sable_hpc as sb
from sable_hpc.basis.field import FieldSpace
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.solvers.starts import rough_xc_potential

CONVERGED = np.load(ROOT / "tests" / "exchange" / "silicon.npz")  # of e_cut = 90


@cache
def hartree_fock(e_cut):
    return sb.hartree_fock(silicon(2, e_cut), stability=False, tolerance=1e-7)


def error_outside_the_cores(result):
    """Against the converged exchange potential; and the band at the same points."""
    system, shape = result.basis.system, result.basis.fields.exact_shape
    true = FieldSpace(system.cell, CONVERGED["m"], 1.0).field(CONVERGED["v_x"].ravel())
    points, weights = result.reference.sample()
    error = result.v_xc.sample()[1] - true.sample(shape)[1]
    error -= np.average(error, weights=weights)
    nuclei = (system.positions[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T).reshape(-1, 3)
    nuclei = np.concatenate([nuclei, nuclei - 1]) @ system.lattice
    far = np.linalg.norm(points[..., None, :] - nuclei, axis=-1).min(axis=-1) > 1
    return np.abs(error[far]), result.v_xc_band.sample()[1][far]


@pytest.mark.parametrize("e_cut", [12, *slow(20, 30)])
@pytest.mark.parametrize("source", ["known", "unknown"])
def test_silicons_exchange_potential_does_not_move_with_the_cut_off(e_cut, source):
    state = hartree_fock(e_cut)
    result = sb.invert(state.basis, state if source == "known" else state.density)
    error, band = error_outside_the_cores(result)
    assert result.converged and result.band_limited
    assert error.max() < 0.03 and (error <= band).mean() > 0.9 and np.median(band) < 0.03
    assert abs(result.gap - CONVERGED["gap"]) < result.gap_error < 0.05 * ELECTRONVOLT


def test_a_given_epsilon_keeps_its_ripple_and_says_so():
    state = hartree_fock(12)
    rippled, smooth = (sb.invert(state.basis, state, epsilon=each) for each in (1e-6, 1e-3))
    assert not rippled.band_limited and error_outside_the_cores(rippled)[0].max() > 0.3
    assert "oscillations" in " ".join(rippled.notes) and "oscillations" not in " ".join(smooth.notes)


@cache
def own_lda():
    state = sb.kohn_sham(silicon(2, 15), stability=False)
    return sb.invert(state.basis, state, guide="none"), state.v_local - state.v_ext - state.v_h


def test_the_known_answers_long_waves_lie_in_the_band_at_the_nuclei_too():
    result, true = own_lda()
    error = (result.v_xc - true).truncated(result.basis.g_cut)
    error -= error.pair(result.density) / result.density.integral
    nucleus, bond = np.zeros(3), np.full(3, 10.26 / 8)
    assert abs(error(nucleus)) < result.v_xc_band(nucleus)
    assert abs(error(bond)) < result.v_xc_band(bond) < 0.2 * result.v_xc_band(nucleus)
    assert solid_survey.judged(result, true).covered > 0.9 and not result.band_limited


def test_a_functional_is_drawn_at_the_inversions_resolution():
    result, _ = own_lda()
    found = sb.compare(result, "lda")
    whole, resolved = (np.ptp((result.v_xc - each[0]).sample()[1]) for each in (found.v_xc, found.resolved))
    assert resolved < 0.4 * whole


def test_the_start_does_not_know_the_answer():
    result, true = own_lda()
    start = result.basis.field(rough_xc_potential(result.basis, result.basis.vector(result.reference)))
    assert np.ptp((start - true).sample()[1]) > 0.01


def test_the_band_widens_where_the_density_is_low(cli, tmp_path):
    well, rest = sb.Gaussian(center=7, depth=2, width=1), sb.Gaussian(center=8, depth=0.5, width=3)
    whole, part = (
        sb.PlaneWaveBasis(sb.System(lattice=16.0, electrons=2, potential=terms), g_cut=32)
        for terms in ([well, rest], well)
    )
    result = sb.invert(part, free(whole).density, xi=0, epsilon=1e-7)
    error = result.v_s - whole.v_ext
    error = np.abs((error - error.pair(result.density) / 2).sample()[1])
    band = result.v_xc_band.sample()[1]
    assert (error <= band).mean() > 0.9 and result.v_xc_band(15.0) > 100 * result.v_xc_band(7.0)

    sb.save(tmp_path / "out.h5", inversions=[result])
    for name in ("out.npz", "out.csv"):
        assert cli("export", tmp_path / "out.h5", "-o", tmp_path / name).status == 0
    assert np.load(tmp_path / "out.npz")["v_xc_band"] == pytest.approx(band[None])
    assert np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["v_xc_band"] == pytest.approx(band)


def test_a_models_exchange_potential_converges_with_the_cut_off():
    def exchange(g_cut):
        system = sb.System(lattice=4.0, electrons=4, strength=2, potential=sb.Nucleus(center=1.0, charge=4))
        state = sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=3, g_cut=g_cut))
        return sb.invert(state.basis, state)

    coarse, fine = exchange(8), exchange(64)
    x, values = coarse.v_xc.sample()
    error = values - fine.v_xc(x)
    error = np.abs(error - np.average(error, weights=fine.density(x)))
    assert error.max() < 0.02 * np.ptp(values) and (error <= coarse.v_xc_band(x)).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["another mesh", "noise, with error bars", *long("a Gaussian basis")])
def test_the_band_covers_a_spoilt_solid(fault):
    found = solid_survey.trial("Si", fault)
    assert found.covered > 0.9 and found.error < min(0.1, found.stated)
