"""The cases that are timed, with those that suit a GPU first."""

import numpy as np

from sable_hpc.benchmark.espresso import silicon_cube
from sable_hpc.benchmark.measure import one_inversion


def _silicon(mesh: int, e_cut: float, keys: str, position: float = 0.25) -> str:
    return f"""basis = {{ n_bvk = {mesh}, e_cut = {e_cut} }}
{keys}
[system]
lattice = [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]
atoms = [
  {{ element = "Si", position = [0, 0, 0] }},
  {{ element = "Si", position = [{position}, 0.25, 0.25] }},
]
pseudopotentials = "gth-lda"
"""


def timed_jobs(small: bool) -> dict[str, list[str]]:
    """Each has one case, or several for a batch."""
    mesh, fine, e_cut, chain, inputs = (2, 2, 2.5, 11, 2) if small else (4, 6, 12, 2001, 8)
    response = f"response_mesh = {mesh}, response_cut = {e_cut / 3:g}"
    inverted = (
        'reference = { kind = "dft", functional = "pbe" }\ninversion = { epsilon = 1e-5, guide = "lda" }'
    )
    cubes = {"8 atoms": (1, 1, 1)} if small else {"64 atoms": (2, 2, 2), "216 atoms": (3, 3, 3)}
    return {
        f"RPA of silicon, {mesh}³ mesh": [
            _silicon(mesh, e_cut, f'reference = {{ kind = "rpa", {response} }}')
        ],
        f"Hartree-Fock silicon, {fine}³ mesh": [
            _silicon(fine, e_cut, "hartree_fock = { stability = false }")
        ],
        f"The paper's model, `n_bvk = {chain}`": [one_inversion(n_bvk=chain)],
        **{name: [silicon_cube(size, 1, e_cut=min(e_cut, 8)).case(inverted)] for name, size in cubes.items()},
        f"A batch of {inputs} displaced cells": [
            _silicon(mesh, e_cut, inverted, each) for each in np.linspace(0.251, 0.26, inputs)
        ],
    }
