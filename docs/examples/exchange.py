"""The two local exchange potentials of silicon or diamond, with their gaps and bands.

Usage: python exchange.py Si|C MESH:E_CUT ...    Each run starts from the last, which is also drawn.
"""

import sys

import matplotlib.pyplot as plt

import sable_hpc as sb

EV = 27.211386
GAMMA, X, L = [0, 0, 0], [0.5, 0.5, 0], [0.5, 0.5, 0.5]
element = sys.argv[1]
half = {"Si": 10.26, "C": 6.74}[element] / 2
crystal = sb.System(
    lattice=[[0, half, half], [half, 0, half], [half, half, 0]],
    atoms=[(element, [0, 0, 0]), (element, [0.25, 0.25, 0.25])],
    pseudopotentials="gth-lda",
)


def gaps(result):
    """From the top of the valence band, at Γ, to the lowest empty level at Γ, X and L."""
    levels = EV * sb.bands(result, path=[GAMMA, X, L], points=1).energies
    return " ".join(f"{gap:.3f}" for gap in levels[:, 4] - levels[0, 3])


exact = optimised = None
for setting in sys.argv[2:]:
    mesh, e_cut = map(int, setting.split(":"))
    basis = sb.PlaneWaveBasis(crystal, n_bvk=mesh, e_cut=e_cut)
    # The search for other minima takes several times as long as the ground state, and these gaps are wide.
    exact = sb.hartree_fock(basis, start=exact, tolerance=1e-5, stability=False)
    inverted = sb.invert(exact)
    optimised = sb.oep(basis, start=optimised or exact, tolerance=1e-4)
    assert exact.converged and inverted.converged and optimised.converged
    above = [
        1e3 * (each - exact.energy.total) for each in (optimised.energy.total, inverted.determinant_energy)
    ]
    print(f"{element} {setting}: Hartree-Fock at Γ {EV * exact.gamma_gap:.3f} eV")
    print(f"  OEP      {gaps(optimised)} eV, {above[0]:.3f} mHa above Hartree-Fock")
    print(f"  inverted {gaps(inverted)} eV, {above[1]:.3f} mHa", flush=True)
    sb.save(f"{element}-{mesh}-{e_cut}.h5", exact, optimised, inverted, overwrite=True)

plt.rcParams["font.size"] = 8
figure, axes = plt.subplots(figsize=(4.6, 3.2), layout="constrained")
inverted.plot(compare=[optimised, "lda_x"], ax=axes)
axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
figure.savefig(f"exchange-{element}.png", dpi=170)
