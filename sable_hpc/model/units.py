"""Other units, in atomic ones (CODATA 2018)."""

ANGSTROM = 1 / 0.529177210903  # bohr
ELECTRONVOLT = 1 / 27.211386245988  # hartree
