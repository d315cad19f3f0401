"""An automatic result is repeated by its printed settings; the options are defined once."""

import re

import numpy as np
import pytest
from crystals import metal, silicon
from support import chain, slow

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.cli.arguments import parser
from sable_hpc.inversion import findings
from sable_hpc.io.case import schema
from sable_hpc.observables.levels import Level, level_derivative
from sable_hpc.options import DensityOptions, InversionOptions

SOURCES = {
    "a model": lambda: sb.hartree_fock(chain(g_cut=5)),
    "exchange": lambda: sb.hartree_fock(silicon(1, e_cut=4), stability=False),
    "a metal": lambda: sb.kohn_sham(
        metal(2, e_cut=4), functional="pbe", temperature=0.02, smearing="gaussian"
    ),
}


@pytest.mark.parametrize("name", ["a model", "exchange", *slow("a metal")])
def test_its_settings_repeat_an_automatic_result(name):
    state = SOURCES[name]()
    first = sb.invert(state)
    again = sb.invert(state, **first.settings)
    assert first.scan is not None and again.scan is None and again.settings == first.settings
    assert first.band_limited == (name != "a metal")
    assert weighted_spread(again.v_xc - first.v_xc, first.density) < first.errors.solver.value
    assert again.errors.total == pytest.approx(first.errors.total, rel=0.1)
    if name == "exchange":
        papers = sb.invert(state, epsilon=first.epsilon)
        assert weighted_spread(papers.v_xc - first.v_xc, first.density) > 1e-3 and not papers.band_limited


def test_the_printed_flags_repeat_it_from_the_command_line(cli, tmp_path):
    sb.kohn_sham(silicon(1, e_cut=4), functional="pbe", stability=False).export(tmp_path / "rho.cube")
    words = "invert", tmp_path / "rho.cube", "--pseudopotentials", "gth-lda", "--n-bvk", 1, "--e-cut", 3
    text = " ".join(cli(*words, "-o", tmp_path / "first.h5").out.split())
    flags = re.search(r"automatic choices: (.*?(?:local|global))", text)[1].split()
    assert cli(*words, *flags, "-o", tmp_path / "again.h5").status == 0
    first, again = (sb.load(tmp_path / f"{name}.h5").inversions[0] for name in ("first", "again"))
    assert again.settings == first.settings and again.gap == pytest.approx(first.gap, abs=1e-5)


def test_every_option_is_a_key_and_a_flag():
    flags = vars(parser().parse_args(["invert", "density", "-o", "out.h5"]))
    for options, table in ((InversionOptions, schema.InversionTable), (DensityOptions, schema.Reference)):
        assert options.model_fields.keys() <= flags.keys() & table.model_fields.keys()
        assert all(each.description for each in options.model_fields.values())
    with pytest.raises(sb.InputError, match="did you mean 'epsilon'"):
        sb.invert(SOURCES["a model"](), epsilion=1e-3)
    assert sb.invert(SOURCES["a model"](), epsilon=np.float32(0.5), max_iterations=np.int64(50)).converged


def test_a_new_observable_has_an_error_that_holds_the_truth(monkeypatch):
    found = []

    def spacing(context):
        """Of the two lowest levels at Γ."""
        result, orbitals = context.result, context.solution.state.orbitals
        weights = 1.0 * ~result.basis.k_fractional.any(axis=1)[:, None]
        levels = [
            Level(
                result.bands[1, n], level_derivative(result, orbitals.bands(slice(n, n + 1)), weights, 0), 0
            )
            for n in (1, 0)
        ]
        found.extend(context.apart(*levels))
        return {}

    monkeypatch.setitem(findings.OBSERVABLES, "spacing", spacing)
    state = sb.minimise(chain(g_cut=5), lambda_h=0, lambda_x=0, tolerance=1e-12)
    sb.invert(state, alpha=0, xi=0, epsilon=1e-5)
    value, error = found
    assert 0.03 * error < abs(value - (state.bands[1, 1] - state.bands[1, 0])) < error
