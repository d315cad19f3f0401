"""Fourier components, χ₀ and the kernel. A state with half of Hartree's energy has the kernel -w / 2."""

import json
import runpy
from functools import cache

import numpy as np
import pytest
from crystals import silicon, solved_silicon
from support import ROOT

import sable_hpc as sb
from sable_hpc.model.samples import Samples

HOT = {"temperature": 0.3, "aufbau": "global"}


@cache
def half_screened(*terms):
    potential = sb.Fourier([{"m": m, "cos": cos, "sin": sin} for m, cos, sin in terms])
    basis = sb.PlaneWaveBasis(sb.System(lattice=8.0, electrons=4, potential=potential), n_bvk=3, g_cut=9)
    return sb.minimise(basis, lambda_h=0.5, lambda_x=0, tolerance=1e-11, stability=False, **HOT)


def noisy(state, seed, epsilon):
    values, cell = state.density.sample(64)[1], state.basis.system.cell
    bars = np.full(64, 2e-4)
    density = Samples(np.random.default_rng(seed).normal(values, bars), cell, np.zeros(1), errors=bars)
    return sb.invert(state.basis, density, same_basis=True, epsilon=epsilon, **HOT)


def test_a_large_epsilon_does_not_bias_the_kernel(cli, tmp_path):
    state = half_screened((2, 0.003, 0.004))
    sb.invert(state.basis, state, epsilon=0.1, **HOT).save(path := tmp_path / "gas.h5")
    (found,) = json.loads(cli("kernel", path, "--json").out)["kernel"]
    assert found["m"] == [2] and found["local_field_factor"] == pytest.approx(0.5, abs=1e-3)
    assert "f_xc = -0.1442" in cli("kernel", path).out and cli("kernel", path, "--wave", 1).status == 2
    k = state.basis.k_points + state.basis.m.T * np.pi / 4
    filled = 1 / (1 + np.exp((k**2 / 2 + state.bands.min() - state.fermi_level) / 0.3))
    spacing = (k[:, 2:] ** 2 - k[:, :-2] ** 2) / 2
    is_level = np.abs(spacing) < 1e-9
    slopes = np.where(
        is_level,
        (filled * (filled - 1))[:, 2:] / 0.3,
        (filled[:, 2:] - filled[:, :-2]) / (spacing + is_level),
    )
    lindhard = 2 * slopes.sum() / (3 * 8.0)
    listed = json.loads(cli("fourier", path, "--wave", 2, "--chi0", "--json").out)
    assert [found["chi0"], listed["chi0"]["values"][0][0]] == pytest.approx([lindhard] * 2, rel=1e-3)


def test_the_errors_of_a_noisy_gas_hold_the_truth_and_are_near_its_scatter():
    state = half_screened((2, 0.02, 0.0))
    results = [noisy(state, seed, 1e-3) for seed in range(100, 112)]
    values, errors = np.transpose(
        [(each.local_field_factor, each.local_field_factor_error) for (each,) in map(sb.kernel, results)]
    )
    assert (np.abs(values - 0.5) < errors).mean() > 0.8 and errors.mean() < 3 * values.std(ddof=1)
    waves = [sb.fourier_components(each, [1, 2, 3, 4]) for each in results]
    true = -state.v_h.coefficients[state.basis.fields.index(waves[0].m)] / 2
    misses, widths = np.array([(np.abs(each.values - true), each.errors) for each in waves]).swapaxes(0, 1)
    assert (misses < widths).mean() > 0.85 and np.median(widths / misses) < 4


def test_a_crystals_kernel_needs_its_unperturbed_state():
    states = half_screened((1, 0.4, 0.1)), half_screened((1, 0.4, 0.1), (2, 0.0, 1e-3))
    before, after = (sb.invert(each.basis, each, epsilon=1e-7, **HOT) for each in states)
    (found,) = sb.kernel(after, before)
    assert abs(found.local_field_factor - 0.5) < found.local_field_factor_error < 0.02
    assert all("linear response" in each.withheld for each in sb.kernel(after))
    with pytest.raises(sb.InputError, match="unperturbed"):
        sb.kernel(solved_silicon()[1])


def test_a_response_that_is_lost_in_the_noise_gives_no_kernel():
    (found,) = sb.kernel(noisy(half_screened((2, 1e-5, 0.0)), 100, 1e-3))
    assert found.f_xc is None and "lost" in found.withheld


@pytest.mark.slow
def test_silicons_chi0_is_the_change_of_its_density():
    state, m = solved_silicon()[0], [1, 1, 0]
    moves = []
    for term in ("cos", "sin"):
        push = state.v_local - state.v_ext, sb.Fourier([{"m": m, term: 2e-5}])
        moved = sb.minimise(
            silicon(system={"potential": push}), lambda_h=0, lambda_x=0, tolerance=1e-10, stability=False
        )
        moves.append((moved.density - state.density).coefficients[state.basis.fields.index(np.array(m))])
    assert sb.chi0(state, m).values.item() == pytest.approx((moves[0].real - moves[1].imag) / 2e-5, rel=2e-3)
    ours = sb.chi0(solved_silicon()[1], m)
    assert (
        abs(ours.values.item() - sb.chi0(state, m).values.item())
        < ours.errors.item()
        < 1e-2 * abs(ours.values.item())
    )
    with pytest.raises(sb.InputError, match="beyond the cut-off"):
        sb.chi0(state, [5, 0, 0])


@pytest.mark.slow
@pytest.mark.long
def test_the_examples_errors_hold_ldas_kernel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, held = runpy.run_path(str(ROOT / "docs" / "examples" / "kernel.py")), []
    for m in (1, 2, 4, 6):
        state = example["perturbed_gas"](m)
        found = [sb.kernel(example["noisy_inversion"](state, 1000 * m + seed))[0] for seed in range(12)]
        values, errors = np.transpose([(each.f_xc, each.f_xc_error) for each in found])
        held += list(np.abs(values - example["known"]) < errors)
        print(m, values.mean(), values.std(ddof=1), errors.mean(), sum(held))
        assert errors.mean() < 3 * values.std(ddof=1)
    assert np.mean(held) > 0.8
