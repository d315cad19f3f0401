"""PySCF's objects as people have them, and the functionals of its libxc."""

from functools import cache

import numpy as np
import pytest
from crystals import lopsided

import sable_hpc as sb
from sable_hpc.model.interaction import Mixture
from sable_hpc.model.libxc import functional_named
from sable_hpc.terms.exchange_kernel import Kernel, probe_charge

gto, scf, dft, mp = (pytest.importorskip(f"pyscf.pbc.{name}") for name in ("gto", "scf", "dft", "mp"))


def hydrogen(*more, second=(1.4, 0, 0)):
    atoms = [("H", (0, 0, 0)), ("H", second), *more]
    keys = {"basis": "gth-dzv", "pseudo": "gth-pade", "ke_cutoff": 30, "verbose": 0}
    return gto.M(a=np.diag([4.5, 5, 5]), unit="bohr", atom=atoms, **keys)


@cache
def hartree_fock():
    cell = hydrogen()
    return scf.KRHF(cell, cell.make_kpts([2, 1, 1])).run()


def read(source, **options):
    return sb.read_calculation(source, e_cut=6, **options)


def test_a_ghost_is_no_atom():
    found = read(dft.RKS(hydrogen(("ghost-H", (2, 3, 3))), xc="lda,pw").run())
    assert len(found.system.atoms) == 2 and sb.invert(found).converged


@pytest.mark.parametrize(("baseline", "second"), [(None, (1.4, 0, 0)), ("lda", (2.25, 2.5, 2.5))])
@pytest.mark.slow
def test_a_fully_polarised_cell(baseline, second):
    cell = hydrogen(second=second)
    magnet = dft.KUKS(cell, cell.make_kpts([2, 1, 1]), xc="lda,pw")
    magnet.nelec = (4, 0)
    result = sb.invert(read(magnet.run(), baseline=baseline))
    assert result.converged and result.moment == 2


@pytest.mark.parametrize("frozen", [None, [3]])
def test_mp2_is_read_as_an_object_or_in_molecular_orbitals(frozen):
    mean_field = hartree_fock()
    correlated = mp.KMP2(mean_field, frozen=frozen).run()
    matrices = correlated.make_rdm1()
    active = [each[:, : len(matrices[0])] for each in mean_field.mo_coeff]
    atomic = [each @ own @ each.conj().T for each, own in zip(active, matrices, strict=True)]
    expected = read(mean_field, density_matrix=atomic).density
    assert (expected - read(mean_field).density).norm() > 1e-4
    assert (read(correlated).density - expected).norm() < 1e-10
    if frozen is None:
        assert (read(mean_field, density_matrix=matrices).density - expected).norm() < 1e-10
    with pytest.raises(sb.InputError, match="molecular orbitals"):
        read(mean_field.cell, density_matrix=matrices, kpts=mean_field.kpts)


def test_an_ecp_needs_a_cut_off():
    cell = gto.M(a=4 * np.eye(3), atom="He 0 0 0", basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)
    start = np.diag([2 / cell.pbc_intor("int1e_ovlp")[0, 0], 0, 0, 0, 0])
    with pytest.raises(sb.InputError, match="give e_cut"):
        sb.read_calculation(cell, density_matrix=start, pseudopotentials="gth-lda")


def test_a_setting_that_the_inversion_lacks_is_named():
    def notes(source):
        density = read(source).density
        return " ".join([*density.notes, *(each.reason for each in density.failed_premises)])

    assert "the calculation" not in notes(hartree_fock())
    assert "the calculation" not in notes(scf.addons.smearing_(hartree_fock().copy(), 0.01))
    changed = hartree_fock().copy()
    changed.get_hcore = lambda *_: 0
    assert "get_hcore" in notes(changed)
    assert "the class Novel" in notes(hartree_fock().view(type("Novel", (type(hartree_fock()),), {})))


@pytest.mark.parametrize(("name", "cause"), [("gga_k_tfvw", "kinetic"), ("lda_x_2d", "two dimensions")])
def test_what_is_no_exchange_or_correlation_of_a_solid_is_refused(name, cause):
    with pytest.raises(sb.InputError, match=cause):
        functional_named(name)


@pytest.mark.slow
def test_a_yukawa_hybrid_gets_the_yukawa_kernel():
    assert functional_named("hyb_gga_xc_lcy_pbe").exact_exchange == Mixture(0, 1, 0.75, is_yukawa=True)
    assert functional_named("hyb_gga_xc_camy_b3lyp").exact_exchange.is_yukawa
    assert not functional_named("hse06").exact_exchange.is_yukawa
    short, coulomb = Mixture(1, 0, 1.5, is_yukawa=True), lopsided()
    screened = lopsided(system={"interaction": "yukawa", "gamma": 1.5})
    k = coulomb.k_points
    ours, exact = (
        Kernel(*each)(k, k).reshape(len(k), len(k), -1) for each in ((coulomb, short), (screened, Mixture()))
    )
    assert ours[..., 1:] == pytest.approx(
        exact[..., 1:], rel=1e-10
    )  # G = 0 has the probe charge's images too
    # As the screening vanishes, the probe charge's energy tends to Madelung's, less the constant ω.
    volume = coulomb.system.cell.volume * 6
    weak = probe_charge(coulomb, Mixture(1, 0, 0.02, is_yukawa=True))
    assert weak == pytest.approx(probe_charge(coulomb) - 0.02 * volume, rel=0.02)
