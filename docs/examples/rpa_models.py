"""RPA's correlation potential: of a small ring beside FCI's, and with "paper" of the paper's system too.

Usage: python rpa_models.py [paper]    It needs the extra pyscf.
"""

import sys

import matplotlib.pyplot as plt

import sable_hpc as sb

with_paper = sys.argv[1:] == ["paper"]
plt.rcParams["font.size"] = 8
figure, axes = plt.subplots(1, 1 + with_paper, figsize=(3.4 * (1 + with_paper), 2.6), squeeze=False)


def draw(ax, field, label):
    ax.plot(*field.sample(300), label=label)
    ax.set(xlabel="x (bohr)", ylabel="v_c (hartree)")


ring = sb.System(
    lattice=3.4, electrons=2, gamma=0.7, potential=sb.Fourier([{"m": 1, "cos": -1.1, "sin": 0.3}])
)
basis = sb.PlaneWaveBasis(ring, n_bvk=2, shift=True, g_cut=5)
exact, state = sb.invert(sb.fci(basis)), sb.rpa(basis)
print(f"Ring: E_c {exact.correlation.E_c:.5f} by FCI, and {state.energy.correlation:.5f} hartree by RPA")
draw(axes[0, 0], exact.v_c, "FCI")
draw(axes[0, 0], state.v_c, "RPA")
axes[0, 0].legend(frameon=False)
axes[0, 0].set_title("Four electrons on a ring of two cells")

if with_paper:
    series = [(-2.0, 0.7), (1.1, -0.9), (-0.6, 0), (0, 0.5), (0.35, 0), (0, -0.2), (0.15, 0)]
    terms = [{"m": m, "cos": cos, "sin": sin} for m, (cos, sin) in enumerate(series, 1)]
    system = sb.System(lattice=5.613, electrons=10, potential=sb.Fourier(terms))
    state = sb.rpa(sb.PlaneWaveBasis(system, n_bvk=41, g_cut=61))
    print(f"The paper's system: E_c {state.energy.correlation:.5f} hartree; {state!r}")
    print(f"  Kohn-Sham gap {state.rpa.fundamental_gap:.5f}, discontinuity {state.discontinuity:.5f}")
    draw(axes[0, 1], state.v_c, "RPA")
    axes[0, 1].set_title("The paper's system, at 41 k-points")

figure.tight_layout()
figure.savefig("rpa-models.png", dpi=170)
