"""The eigenvalues that another code has stored beside its density."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Levels:
    k: np.ndarray  # (k, 3), in units of the reciprocal vectors
    eigenvalues: np.ndarray  # (spin, k, band), in hartree
    occupations: np.ndarray  # the same shape, from 0 to 1
    weights: np.ndarray  # (k,)
    fermi_levels: np.ndarray  # (spin,); empty if the file has none

    @property
    def gap(self) -> float | None:
        """On the mesh: 0 for a metal, and None if no empty band is stored."""
        filled = self.occupations > 0.5
        if (filled != filled[:, :1]).any():
            return 0.0
        if filled.all(axis=(1, 2)).any():
            return None
        return max(0.0, float(self.eigenvalues[~filled].min() - self.eigenvalues[filled].max()))
