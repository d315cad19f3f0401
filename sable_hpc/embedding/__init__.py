"""Embedding potentials: the one potential in which the densities of fragments sum to the whole's."""
