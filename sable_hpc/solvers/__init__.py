"""Eigensolver, occupations, Hartree-Fock and the inversion methods."""
