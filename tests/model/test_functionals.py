"""Functionals, smearings and the ions' energy, against libxc, derivatives and known sums."""

import sys

import numpy as np
import pytest
from crystals import lopsided

import sable_hpc as sb
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.solvers.starts import atomic_density, random_potential
from sable_hpc.terms.ewald import ewald_energy
from sable_hpc.terms.xc import ExchangeCorrelation


# libxc's PBE has more digits in the constants of the uniform gas than pw.x's and ours.
@pytest.mark.parametrize(("name", "theirs", "tolerance"), [("lda", "lda,pw", 1e-9), ("pbe", "pbe,pbe", 3e-5)])
def test_built_in_functionals_equal_libxc(name, theirs, tolerance):
    pytest.importorskip("pyscf")
    draw = np.random.default_rng(0)
    rho = 10 ** draw.uniform(-3, 1, (2, 200))
    slopes = draw.standard_normal((2, 3, 200)) * rho[:, None] ** (4 / 3)
    sigma = np.array([(slopes[i] * slopes[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1))])
    for ours, expected in zip(
        *(functional_named(each)(np, rho, sigma) for each in (name, theirs)), strict=True
    ):
        assert (np.abs(ours - expected) <= tolerance * np.abs(expected).max(axis=0, keepdims=True)).all()


@pytest.mark.parametrize("name", ["lda", "pbe", "blyp"])
def test_the_potential_is_the_derivative_of_the_energy(name):
    if name == "blyp":
        pytest.importorskip("pyscf")
    basis = lopsided(1, system={"unpaired": 2}, symmetry=False, backend="numpy")
    term, density = ExchangeCorrelation(basis, functional_named(name)), atomic_density(basis)
    change = 1e-6 * random_potential(basis, 1)
    slope = (term.at(density + change)[0] - term.at(density - change)[0]) / 2
    assert basis.pair(term.at(density)[1], change) == pytest.approx(slope, rel=1e-4)


def test_a_functional_that_cannot_be_had_is_named(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyscf.dft", None)
        with pytest.raises(sb.InputError, match="pip install pyscf"):
            functional_named("pbesol")
    pytest.importorskip("pyscf")
    for name, cause in (("lda_k_tf", "kinetic"), ("pbf", "no functional")):
        with pytest.raises(sb.InputError, match=cause):
            functional_named(name)


@pytest.mark.parametrize("smearing", SMEARINGS.values(), ids=SMEARINGS)
def test_slope_and_entropy_belong_to_the_occupation(smearing):
    x, step = np.linspace(-6, 6, 61), 1e-5

    def derivative(function):
        return (function(np, x + step) - function(np, x - step)) / (2 * step)

    assert smearing.slope(np, x) == pytest.approx(-derivative(smearing.occupation), abs=1e-8)
    assert derivative(smearing.entropy) == pytest.approx(-x * smearing.slope(np, x), abs=1e-8)
    assert smearing.occupation(np, x) + smearing.holes(np, x) == pytest.approx(1, abs=1e-14)
    assert (smearing.slope(np, x).min() >= 0) == smearing.monotonic


def test_ewalds_sum_gives_madelungs_constants():
    skewed = np.array([[1, 0, 0], [3, 1, 0], [-1, 2, 1]]) @ (1.0 - np.eye(3))  # rock salt, at a distance of 1
    positions = np.array([[0, 0, 0], [1.0, 0, 0]]) @ np.linalg.inv(skewed) + 0.17
    assert ewald_energy(Lattice(skewed), positions, np.array([1.0, -1])) == pytest.approx(
        -1.747564594633, abs=1e-11
    )
    assert ewald_energy(Lattice(np.eye(3)), positions[:1], np.ones(1)) == pytest.approx(
        -2.837297479481 / 2, abs=1e-11
    )
