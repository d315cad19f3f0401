"""Turns a case into runs, shares them among ranks, and resumes."""
