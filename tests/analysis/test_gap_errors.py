"""The default guide, the errors of the gaps, and the band's independence of the solver's history."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from crystals import long_wave_error, lopsided
from support import FEATURES, chain, needs_gth_tables

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.dual import maximiser
from sable_hpc.errors import Stopped
from sable_hpc.inversion import findings
from sable_hpc.inversion.prior import Prior
from sable_hpc.model.levels import Levels
from sable_hpc.model.rounding import with_error
from sable_hpc.model.samples import Samples
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.options import InversionOptions
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.source import Reference


@cache
def pbe():
    return sb.kohn_sham(lopsided(e_cut=6), functional="pbe", stability=False)


def as_calculation(state, **facts):
    return CalculatedDensity(state.basis.fields, state.density.coefficients, **facts)


@cache
def null_test():
    return sb.invert(pbe().basis, as_calculation(pbe(), local=False))


@cache
def layer():
    """A layer of helium, whose lowest empty level spreads through the vacuum."""
    atoms = [("He", (0.5, 0.45, 0.5)), ("He", (0.1, 0.5, 0.55))]
    system = sb.System(lattice=np.diag([6.0, 5, 22]), atoms=atoms, pseudopotentials="gth-lda")
    return sb.kohn_sham(sb.PlaneWaveBasis(system, e_cut=14), functional="pbe", stability=False)


def band_rms(result, band=None):
    values = (band or result.v_xc_band).sample()[1]
    return np.average(values**2, weights=np.maximum(result.reference.sample()[1], 0)) ** 0.5


def test_a_null_test_holds_its_potential_and_its_gaps_sharply():
    state, result = pbe(), null_test()
    assert result.band_limited and result.guide == "lda"
    assert 1 < band_rms(result) / long_wave_error(result.v_s - state.v_local, result) < 4
    for name in ("gap", "direct_gap", "gamma_gap"):
        error = getattr(result, f"{name}_error")
        assert abs(getattr(result, name) - getattr(state, name)) < error < 0.1 * ELECTRONVOLT


@needs_gth_tables
@pytest.mark.slow
def test_the_guide_keeps_a_false_well_out_of_the_vacuum(tmp_path):
    state = layer()
    guided, bare = sb.invert(state), sb.invert(state, guide="none")
    assert all(abs(each.gap - state.gap) < each.gap_error for each in (guided, bare))
    assert abs(guided.gap - state.gap) < 0.3 * (state.gap - bare.gap) and bare.guide is None
    assert "too low to determine" in " ".join(guided.notes) and "too low" not in " ".join(null_test().notes)

    guided.export(tmp_path / "out.npz")
    data = np.load(tmp_path / "out.npz")
    assert data["guide"] == "lda" and 0.01 < data["determined"].mean() < 0.5
    assert data["v_xc"] == pytest.approx(data["v_guide"] + data["u"], abs=1e-10)
    assert any("guide" in each.get_label() for each in guided.plot().axes[0].collections)


def test_a_semilocal_calculations_empty_levels_are_checked():
    state = pbe()
    basis, raised = state.basis, state.bands + 0.02 * (state.occupations == 0)
    levels = Levels(basis.k_fractional, raised[None], state.occupations[None], basis.k_weights, np.zeros(0))
    result = sb.invert(basis, as_calculation(state, local=True, levels=levels))
    assert result.gap_error == pytest.approx(0.02, rel=0.02) and "own empty levels" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("functional", "local", "guide"),
    [
        ("PBE", True, "lda"),
        ("PBE", False, "pbe"),
        ("HSE", False, "pbe"),
        ("HF", False, "lda"),
        ("", None, "lda"),
    ]
    + [(name, False, "lda") for name in ("PZ", "SLA  PZ  NOGX NOGC", "lda,pw")],
)
def test_the_default_guide_follows_the_calculation(functional, local, guide):
    reference = Reference(
        basis=pbe().basis, components=pbe().density_components, functional=functional, local=local
    )
    assert Prior.chosen(reference, InversionOptions()) == Prior(
        guide, 1.0, None if local is None else not local
    )
    assert Prior.chosen(reference, InversionOptions(epsilon=1e-6)) == Prior("none", 1.0, False)
    assert Prior.chosen(replace(reference, basis=chain()), InversionOptions()).guide == "none"


def test_a_guide_that_made_the_density_is_named_and_is_quick():
    result = sb.invert(pbe(), guide="pbe")
    assert result.converged and result.iterations < 5 and "hands over the answer" in " ".join(result.notes)


@pytest.mark.slow
def test_the_users_word_on_the_basis_narrows_the_band(cli, tmp_path):
    values = pbe().density.sample()[1]
    unknown, same = (sb.invert(pbe().basis, values, same_basis=word) for word in (False, True))
    assert same.errors.mesh is None and band_rms(same) < 0.1 * band_rms(unknown)
    assert long_wave_error(same.v_s - pbe().v_local, same) < band_rms(same)

    pbe().export(tmp_path / "rho.cube")
    flags = "--pseudopotentials", "gth-lda", "--n-bvk", 2, 1, 3, "--e-cut", 6, "--same-basis"
    assert cli("invert", tmp_path / "rho.cube", "-o", tmp_path / "out.h5", *flags).status == 0
    (entry,) = json.loads(cli("show", tmp_path / "out.h5", "--json").out)["inversions"]
    assert "mesh" not in entry["errors"] and abs(entry["gap"] - pbe().gap) < entry["gap_error"] < 1e-3


def test_a_difference_has_its_own_band():
    result = null_test()
    own, guide = (sb.compare(result, name) for name in ("pbe", "lda"))
    assert band_rms(result, guide.difference_bands[0]) == pytest.approx(band_rms(result), rel=0.1)
    assert band_rms(result, own.difference_bands[0]) < 0.2 * band_rms(result)
    assert weighted_spread(own.resolved_difference[0], result.density) < 0.1 * own.rms


def test_the_solvers_error_is_in_the_band(monkeypatch):
    monkeypatch.setattr(maximiser, "FIRST_EPSILON", 0.0)  # or the stages alone would come near
    exact, loose = (sb.invert(pbe(), epsilon=1e-7, guide="lda", tolerance=each) for each in (None, 1e5))
    assert 3 * band_rms(exact) < long_wave_error(loose.v_xc - exact.v_xc, exact) < band_rms(loose)


def test_the_band_does_not_depend_on_the_solvers_history(tmp_path):
    cold = null_test()
    warm = sb.invert(pbe().basis, as_calculation(pbe(), local=False), start=cold)
    assert warm.v_xc_band.sample()[1] == pytest.approx(cold.v_xc_band.sample()[1], rel=0.1)

    case, steps = FEATURES / "silicon.toml", []
    (whole,) = sb.run(case, tmp_path / "whole.h5").inversions

    def stop_at_the_end(step):
        steps.extend([step] * step.solver.startswith("run"))
        if len(steps) == whole.iterations:
            raise Stopped

    with pytest.raises(Stopped):
        sb.run(case, tmp_path / "out.h5", callback=stop_at_the_end)
    (resumed,) = sb.run(case, tmp_path / "out.h5").inversions
    assert resumed.v_xc_band.sample()[1] == pytest.approx(whole.v_xc_band.sample()[1], rel=0.1)
    assert resumed.gap_error == pytest.approx(whole.gap_error, rel=0.1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.6234, 0.141, "2.62 ± 0.15"),
        (4.6431, 0.042, "4.64 ± 0.05"),
        (2.05, 3.2, "2 ± 4"),
        (0.5, 0, "0.500000"),
    ],
)
def test_no_more_digits_are_printed_than_the_error_allows(value, error, text):
    assert with_error(value, error, unit=1.0).startswith(text)


def test_a_gaps_error_holds_nine_tenths_of_the_scatter_that_error_bars_give(monkeypatch):
    found = []

    def by_derivative(context):
        found.append(context.apart(*context.gap.levels())[1])
        return {}

    monkeypatch.setitem(findings.OBSERVABLES, "by derivative", by_derivative)
    state = sb.minimise(chain(g_cut=4, n_bvk=2), lambda_h=0, lambda_x=0, tolerance=1e-12)
    values = np.asarray(state.density)
    samples = Samples(values, state.basis.system.cell, np.zeros(1), errors=np.full_like(values, 1e-4))
    result = sb.invert(state.basis, samples, xi=0, epsilon=1e-5, same_basis=True)
    for error in (result.gap_error, result.direct_gap_error, *found):
        assert error == pytest.approx(1.645 * result.resampling.gap, rel=0.1)
