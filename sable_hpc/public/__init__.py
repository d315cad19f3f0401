"""What users hold: the solvers' plain records, with the methods that need figures and files."""
