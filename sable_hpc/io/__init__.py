"""Case files, density files, the HDF5 store and exports."""
