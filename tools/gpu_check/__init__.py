"""`tools/gpu-check`: whether a GPU gives NumPy's numbers, and how fast."""
