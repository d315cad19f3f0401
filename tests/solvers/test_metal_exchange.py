"""Hartree-Fock of a metal."""

import numpy as np
import pytest

import sable_hpc as sb


def aluminium(**keys):
    system = sb.System(
        lattice=3.8 * (1 - np.eye(3)), atoms=[("Al", [0, 0, 0])], pseudopotentials="gth-lda", **keys
    )
    return sb.PlaneWaveBasis(system, n_bvk=2, e_cut=2)


def test_a_temperature_lets_an_odd_count_of_electrons_have_paired_spins():
    with pytest.raises(sb.InputError, match=r"not even.*temperature"):
        sb.hartree_fock(aluminium())
    paired, free = (sb.hartree_fock(aluminium(**keys), temperature=0.02) for keys in ({}, {"unpaired": 0}))
    assert paired.converged and paired.value == pytest.approx(free.value, abs=1e-7)
    assert "the lowest of 2 starts" in free.stability
