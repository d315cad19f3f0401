"""The response A = -χ of independent electrons: exact, approximate, and its linear systems."""
