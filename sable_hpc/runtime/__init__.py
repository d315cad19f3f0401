"""The array backend and the communicator. Only here are cupy and mpi4py imported."""
