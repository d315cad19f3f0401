"""A new term is one new file."""

import sys

import pytest
from support import chain

import sable_hpc as sb
import sable_hpc.terms

HEAVIER = """
from sable_hpc.terms.kinetic import Kinetic
from sable_hpc.terms.term import Part, Term

class MoreKinetic(Term):
    name, needs_orbitals, is_fixed = "more_kinetic", True, FIXED

    def __init__(self, basis):
        super().__init__(basis)
        self.operator = Kinetic(basis)

    def evaluate(self, electrons):
        return Part(self.operator.evaluate(electrons).energy, operator=self.operator)
"""


@pytest.mark.parametrize("fixed", [True, False])
def test_a_second_kinetic_energy_doubles_a_system_of_half_the_strength(fixed, monkeypatch, tmp_path):
    whole = chain().system
    terms = [
        {key: value / (1 if key == "m" else 2) for key, value in each.items()}
        for each in whole.potential[0].terms
    ]
    half = sb.System(lattice=3.1, electrons=4, gamma=0.8, strength=0.5, potential=sb.Fourier(terms))
    expected = sb.hartree_fock(sb.PlaneWaveBasis(half, n_bvk=3, g_cut=12))
    theirs = sb.invert(expected, epsilon=1e-10)

    (tmp_path / "more_kinetic.py").write_text(HEAVIER.replace("FIXED", str(fixed)))
    monkeypatch.setattr(sable_hpc.terms, "__path__", [*sable_hpc.terms.__path__, str(tmp_path)])
    monkeypatch.delitem(sys.modules, "sable_hpc.terms.more_kinetic", raising=False)
    state = sb.hartree_fock(chain())
    assert state.converged and state.energy.total == pytest.approx(2 * expected.energy.total, abs=1e-9)
    assert state.gap == pytest.approx(2 * expected.gap, abs=1e-6)
    sb.save(tmp_path / "out.h5", hartree_fock=state)
    assert sb.load(tmp_path / "out.h5").hartree_fock.energy["more_kinetic"] == state.energy.kinetic
    if fixed:  # and so it is part of the inversion's Hamiltonian too
        assert sb.invert(state, epsilon=1e-10).gap == pytest.approx(2 * theirs.gap, abs=1e-5)
