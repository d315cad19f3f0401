"""The local exchange potential of silicon, on each k-mesh that the command line lists."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sable_hpc as sb

a = 10.26
silicon = sb.System(
    lattice=a / 2 * (1 - np.eye(3)),
    atoms=[("Si", [0, 0, 0]), ("Si", [0.25, 0.25, 0.25])],
    pseudopotentials="gth-lda",
)
steps = np.linspace(-0.375, 0.625, 241)
diagonal = a * np.outer(steps, [1, 1, 1])
figure, axes = plt.subplots(figsize=(3.6, 2.9), layout="constrained")

state = None
for n, dashes in zip(map(int, sys.argv[1:]), (":", "-.", "--", "-"), strict=False):
    basis = sb.PlaneWaveBasis(silicon, n_bvk=n, e_cut=12)
    # The search for other minima takes several times as long as the ground state, and silicon's gap is wide.
    state = sb.hartree_fock(basis, start=state, tolerance=1e-5, stability=False)
    ks = sb.invert(basis, state, epsilon=1e-5)
    assert state.converged and ks.converged
    print(f"{n}³: E_x {state.energy.exchange:.4f}, gap at Γ {27.2114 * ks.gamma_gap:.3f} eV;", ks.errors)
    axes.plot(3**0.5 * a * steps, ks.v_xc(diagonal), dashes, label=f"${n}^3$ k-points")

axes.set(xlabel="along [111] (bohr)", ylabel=r"$v_\mathrm{x}$ (hartree)")
axes.secondary_xaxis("top").set_xticks([0, 3**0.5 * a / 4], ["Si", "Si"])
axes.legend(fontsize=7)
figure.savefig("exchange.png", dpi=190)
