"""The random-phase approximation: its energy, its optimised potential, and the self-energy."""
