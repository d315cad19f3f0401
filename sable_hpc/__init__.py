"""Periodic Hartree-Fock, and Moreau-Yosida inversion of a density to its Kohn-Sham potential."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sable_hpc.version import __version__

if TYPE_CHECKING:
    from sable_hpc.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can answer --help without NumPy.
    if name == "__all__":
        return [*import_module("sable_hpc.api").__all__, "__version__"]
    if not name.startswith("_") and name in import_module("sable_hpc.api").__all__:
        return getattr(import_module("sable_hpc.api"), name)
    raise AttributeError(f"module 'sable_hpc' has no attribute {name!r} (version {__version__})")


def __dir__() -> list[str]:
    return __getattr__("__all__")
