"""Lattice, interaction and potentials: the physics, with no cut-off in sight."""
