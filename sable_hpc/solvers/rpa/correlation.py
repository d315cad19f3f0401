"""E_c = (1 / N) Σ_q ∫₀^∞ dω/2π Tr[ln(1 - X) + X] with X = w^½ χ₀ w^½, and its derivative by the potential.

At q → 0 exchange has a finite part that Hartree-Fock's probe charge leaves out, and that the head of X
cancels. It is found here too. Klimeš and Kresse, J. Chem. Phys. 140, 054516.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.rpa.ledger import Ledger
from sable_hpc.solvers.rpa.screening import Screening, Transfer
from sable_hpc.solvers.rpa.transitions import Waves

ACCURACY = 1e-5  # of the integral over frequencies, about


@dataclass(frozen=True)
class Correlation:
    energy: float
    derivative: Array  # δE/δv_s, as a solver's vector
    head_energy: float  # of exchange
    head_derivative: Array


def correlation(
    screening: Screening,
    cut: float,
    head: bool = True,
    accuracy: float = ACCURACY,
    ledger: Ledger | None = None,
    name: str = "",
) -> Correlation:
    """Of the waves with |q + G|² / 2 ≤ cut; without the `head`, less q + G = 0. Collective."""
    basis, size = screening.basis, len(screening.basis.g_squared)

    def at(transfer: Transfer) -> np.ndarray:
        frequencies, waves = screening.frequencies(accuracy), screening.waves(transfer, cut, head)
        found = np.zeros((2, 1 + size))
        found[0, 0], screened, heads = screening.dielectric(transfer, waves, frequencies)
        found[0, 1:] = screening.derivative(transfer, waves, frequencies, screened)
        if transfer.approach is not None and head:
            shortest, ones = Waves(waves.m[:1], waves.roots[:1]), 0 * screened[:, :1, :1] + 1
            found[1, 0] = frequencies.weights @ basis.backend.to_host(heads)
            found[1, 1:] = screening.derivative(transfer, shortest, frequencies, ones)
        return transfer.weight * found.ravel()

    whole, of_head = (ledger or Ledger()).total(name, at, screening.pairing.transfers).reshape(2, -1)
    first, second = (
        basis.symmetrised(basis.backend.to_device(each[1:])) * basis.varying for each in (whole, of_head)
    )
    return Correlation(float(whole[0]), first, float(of_head[0]), second)
