"""What the command line does, as one line of Python each."""

import pickle

import numpy as np
import pytest
from crystals import long_wave_error, silicon, solved_silicon
from matplotlib.figure import Figure
from support import chain

import sable_hpc as sb


def test_a_figure_has_the_potential_and_the_functional():
    _, result = solved_silicon()
    axes = Figure().subplots()
    assert result.plot(compare="pbe", ax=axes) is axes.figure
    ours, theirs = (line.get_ydata() for line in axes.lines)
    assert 1e-3 < np.abs(ours - theirs).max() < 0.3 and len(axes.collections) == 1
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_an_unconverged_figure_says_so():
    result = sb.invert(sb.hartree_fock(chain()), epsilon=1e-6, max_iterations=1)
    assert result.plot(ax=Figure().subplots()).axes[0].get_title() == "NOT CONVERGED"


def test_the_oep_is_drawn_and_compared():
    state, inverted = sb.oep(chain()), sb.invert(sb.hartree_fock(chain()))
    assert len(state.plot(ax=Figure().subplots()).axes[0].collections) == 1
    assert 1e-5 < sb.compare(inverted, state).rms < 0.03


def test_files_go_to_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    state, result = solved_silicon()
    result.export("~/v_xc.cube")
    result.save("~/one.h5")
    sb.save("~/two.h5", state, result, pickle.loads(pickle.dumps(result)))
    assert sb.read_field("~/v_xc.cube").values == pytest.approx(np.asarray(result.v_xc), abs=1e-5)
    assert sb.load(tmp_path / "one.h5").inversions[0].gap == result.gap
    both = sb.load("~/two.h5")
    assert len(both.inversions) == 2 and both.ground_state.energy.total == state.energy.total
    with pytest.raises(sb.InputError, match="exists"):
        result.save("~/one.h5")


def test_results_at_two_cut_offs_subtract_and_compare():
    _, high = solved_silicon()
    low = sb.invert(sb.kohn_sham(silicon(2, 4)))
    points = np.random.default_rng(0).random((5, 3)) * 9
    assert (low.v_xc - high.v_xc)(points) == pytest.approx(low.v_xc(points) - high.v_xc(points), abs=1e-12)
    wanted = long_wave_error(low.v_xc - low.basis.fields.adopt(high.v_xc), low)
    assert sb.compare(low, high).rms == pytest.approx(wanted, rel=1e-3)
    assert sb.compare(high, low).rms == pytest.approx(wanted, rel=0.1)


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_results_and_bases_are_pickled(backend, device):
    system = sb.System(lattice=3.0, electrons=2, potential=lambda x: np.cos(2 * np.pi * x / 3))
    state = sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=3, g_cut=6, backend=backend))
    result = sb.invert(state)
    basis, same_state, same = pickle.loads(pickle.dumps((state.basis, state, result)))
    assert str(same) == str(result) and (same.v_xc - result.v_xc).norm() == 0
    assert same.v_xc_band(0.3) == result.v_xc_band(0.3) and same_state.energy == state.energy
    assert sb.hartree_fock(basis).energy.total == pytest.approx(state.energy.total, abs=1e-10)
