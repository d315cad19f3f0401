"""A magnesium adatom on Mg(0001): LDA's adsorption energy, corrected by CCSD in two embedded clusters."""

import numpy as np
from pyscf import cc, dft, gto, scf

import sable_hpc as sb

PSEUDO, EV = "gth-pade-q2", 27.211386
SIDE, SPACING, HEIGHT = 6.06, 4.92, 4.5  # bohr: within a layer, between the two, and of the adatom
ORBITALS = (
    [[0, [e, 1.0]] for e in (0.9, 0.13, 0.045)] + [[1, [e, 1.0]] for e in (0.18, 0.06)] + [[2, [0.14, 1.0]]]
)

plane = SIDE * np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])
lattice = np.array([*(3 * plane), [0, 0, 24]])
top = np.indices((3, 3)).reshape(2, -1).T @ plane
slab = np.concatenate([top, top - plane.sum(axis=0) / 3 - [0, 0, SPACING]])
adatom = plane.sum(axis=0) / 3 + [0, 0, HEIGHT]  # over a hollow, at the cell's corner


def ground_state(positions):
    atoms = [("Mg", each) for each in positions @ np.linalg.inv(lattice)]
    system = sb.System(lattice=lattice, atoms=atoms, pseudopotentials=PSEUDO)
    basis = sb.PlaneWaveBasis(system, e_cut=4, n_bvk=[2, 2, 1])
    return sb.kohn_sham(basis, temperature=0.01, smearing="gaussian", tolerance=1e-6, stability=False)


def correction(atoms, embedding=None):
    """E_CCSD - E_LDA of a cluster, its derivative by the potential's matrix, and the molecule."""
    mol = gto.M(atom=atoms, unit="bohr", basis={"Mg": ORBITALS}, pseudo={"Mg": PSEUDO}, verbose=0)
    core = scf.hf.get_hcore(mol) + (0 if embedding is None else embedding.matrix(mol))
    lda, hartree_fock = dft.RKS(mol, xc="lda,pw"), scf.RHF(mol)
    for method in (lda, hartree_fock):
        method.get_hcore = lambda *_: core
        method.run()
    ccsd = cc.CCSD(hartree_fock).run()
    assert lda.converged and hartree_fock.converged and ccsd.converged
    return ccsd.e_tot - lda.e_tot, ccsd.make_rdm1(ao_repr=True) - lda.make_rdm1(), mol


bare = ground_state(slab)
plain = ground_state(np.array([*slab, adatom])).value - bare.value - ground_state(adatom[None]).value
print(f"LDA: {plain * EV:.3f} eV")

# The atoms nearest the adatom, some of which lie across the cell's edge.
apart = (slab - adatom) @ np.linalg.inv(lattice)
apart[:, :2] -= np.rint(apart[:, :2])
nearest = np.argsort(np.linalg.norm(apart @ lattice, axis=1))
for size in (3, 6):
    embedding = sb.embed(bare, fragments=[nearest[:size]])
    cluster = [("Mg", adatom + each) for each in apart[nearest[:size]] @ lattice]
    ghosts = [("ghost-Mg", place) for _, place in cluster]
    # All three have the same orbitals, which cancels the error of their superposition.
    both, with_adatom, mol = correction([*cluster, ("Mg", adatom)], embedding)
    surface, without, _ = correction([*cluster, ("ghost-Mg", adatom)], embedding)
    free = correction([*ghosts, ("Mg", adatom)])[0]
    energy, error = plain + both - surface - free, embedding.energy_error(mol, with_adatom - without)
    print(
        f"CCSD in {size} atoms: {energy * EV:.3f} ± {error * EV:.3f} eV ({embedding.misplaced:.3%} misplaced)"
    )
