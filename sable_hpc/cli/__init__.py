"""Arguments, progress and exit status. Only here does the package print."""
