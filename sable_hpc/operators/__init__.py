"""Density, exchange, Hamiltonian and response, on the backend's arrays."""
