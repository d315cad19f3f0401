"""The frozen records of an inversion, which live on the host."""
