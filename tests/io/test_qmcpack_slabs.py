"""QMCPACK's runs with open boundaries. Between two vacua, pw.x's ESM has the same electrostatics."""

import re

import many_body_files as files
import numpy as np
import pytest
from espresso import DATA_SETS, crystal, needs_data_sets, plotted, run_input

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.io.codes.calculation import bare_density, read_output
from sable_hpc.model.premises import Premise
from sable_hpc.model.samples import Samples
from sable_hpc.model.units import ELECTRONVOLT

LATTICE = np.diag([5.0, 5.0, 20.0])


def slab(folder, values, atoms, charges, bconds="p p n"):
    path = files.qmcpack(folder, [[values / 2] * 2], LATTICE, atoms)
    groups = "".join(
        f'<group name="{name}"><parameter name="charge">{charge}</parameter></group>'
        for name, charge in charges.items()
    )
    text = (folder / "dmc.in.xml").read_text().replace('<group name="any"/>', groups or '<group name="any"/>')
    bounded = f'<parameter name="bconds">{bconds}</parameter></simulationcell>'
    (folder / "dmc.in.xml").write_text(text.replace("</simulationcell>", bounded))
    return sb.read_field(path)


def layer(folder, shift=0.0, width=1.0, charges=(("He", 2),), bconds="p p n"):
    """Two electrons in a Gaussian sheet, which straddles the cell's face, `shift` bohr from their ion."""
    z = ((np.arange(60) + 0.5) / 3 - 1 - shift + 10) % 20 - 10
    profile = np.exp(-(z**2) / (2 * width**2))
    values = np.ones((4, 4, 1)) * profile / profile.mean() * 2 / 500
    return slab(folder, values, [("He", (0, 0, 0.05))], dict(charges), bconds)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"shift": 0.1}, f"by {4 * np.pi * 2 * 0.1 / 25 / ELECTRONVOLT:.2f} eV"),
        ({"charges": {"He": 3}}, "charged"),
        ({"charges": {}}, "ions' charges"),
        ({"width": 5.0}, "reaches"),
        ({"bconds": "n n n"}, "images interact"),
    ],
)
def test_only_a_neutral_slab_without_a_dipole_has_the_periodic_potential(keys, reason, tmp_path):
    assert not layer(tmp_path).failed_premises
    assert not layer(tmp_path, **keys | {"bconds": "p p p"}).failed_premises
    (failed,) = layer(tmp_path, **keys).failed_premises
    assert failed.premise == Premise.EXTERNAL_POTENTIAL and reason in failed.reason


def by_esm(folder, atoms, charges):
    keys = "ibrav = 6, celldm(1) = 5, celldm(3) = 4, ecutwfc = 10, assume_isolated = 'esm', esm_bc = 'bc1'"
    species = {name: f"{name}.pz-vbc.UPF" for name in charges}
    positions = [" ".join(map(str, [name, *at])) for name, at in atoms]
    save, _ = run_input(crystal(keys, species, positions, "2 2 1 0 0 0"))
    values = files.bin_means(bare_density(read_output(save), 1.0), (12, 12, 48))
    return save, slab(folder, values, atoms, charges)


@needs_data_sets
@pytest.mark.slow
def test_a_slab_without_a_dipole_gives_the_potential_of_pw_x(tmp_path):
    atoms = [("H", (0, 0, -0.035)), ("H", (0, 0, 0.035))]
    save, found = by_esm(tmp_path, atoms, {"H": 1})
    system = sb.System(lattice=LATTICE, atoms=atoms, pseudopotentials={"H": DATA_SETS / "H.pz-vbc.UPF"})
    basis = sb.PlaneWaveBasis(system, n_bvk=(2, 2, 1), e_cut=5)
    result = sb.invert(basis, found, guide="lda_x", same_basis=True, epsilon=1e-5)
    true = Samples(plotted(save, 1) - plotted(save, 11), system.cell, np.zeros(3))
    apart = result.v_xc - basis.fields.field(true.coefficients(system, basis.fields.m))
    assert not found.failed_premises and weighted_spread(apart, result.density) < 1e-3


@needs_data_sets
@pytest.mark.slow
def test_a_polar_slab_names_the_step_of_pw_x(tmp_path):
    save, found = by_esm(tmp_path, [("Al", (0, 0, -0.075)), ("H", (0, 0, 0.075))], {"Al": 3, "H": 1})
    planar = np.loadtxt(save.with_suffix(".esm1"))[:, -1]  # the electrostatic potential, in eV
    step = abs(planar[-1] - planar[0])
    (failed,) = found.failed_premises
    assert float(re.search(r"by (\S+) eV", failed.reason)[1]) == pytest.approx(step, abs=0.05)
