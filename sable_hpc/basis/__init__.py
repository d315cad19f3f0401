"""Plane waves, the k-mesh and its share on this rank, and periodic fields."""
