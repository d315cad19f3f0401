"""An embedding that can hand its potential on, and draw, export, save and pickle itself."""

from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import numpy as np

from sable_hpc.analysis.cuts import chosen_cut
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.spin import SIGNS
from sable_hpc.embedding import cluster
from sable_hpc.embedding.embed import embed as _embed
from sable_hpc.errors import InputError, finite_array
from sable_hpc.io.outputs import Writer
from sable_hpc.io.store.basis_record import decode_basis, encode_basis
from sable_hpc.io.store.embedding_export import export_embedding
from sable_hpc.io.store.embeddings import decode_embedding, encode_embedding
from sable_hpc.io.store.records import Decoder, Record
from sable_hpc.io.store.results import save_embedding
from sable_hpc.records import embedding as recorded
from sable_hpc.solvers.progress import Callback

_SHELLS = 1 / 16, 1 / 4, 1  # of the cut-off


class Embedding(recorded.Embedding):
    __doc__ = recorded.Embedding.__doc__
    _sources: tuple[str, ...] = ()  # if it was loaded, the digests of its inputs, which `export` spares

    def cluster(self, fragment: int = 0) -> list[tuple[str, tuple[float, ...]]]:
        """A fragment's atoms for PySCF, in bohr. Any that the cell's edge has cut off are put back."""
        return cluster.cluster_atoms(self, fragment)

    def _matrices(self, components: np.ndarray, mol: Any) -> np.ndarray:
        """From (..., component, G) to (..., spin, orbital, orbital)."""
        cluster.check_molecule(self, mol)
        count = components.shape[-2]
        return cluster.matrices(self.v_emb.space, SIGNS[:count, :count] @ components, mol)

    def matrix(self, mol: Any) -> np.ndarray:
        """The potential between the atomic orbitals of a PySCF molecule, to be added to its `get_hcore`.

        Args:
            mol: Its atoms lie where they do in the solid, in the cell or outside it. It may have others.

        Returns:
            (n, n), in hartree; with spin (2, n, n), for up and down.
        """
        found = self._matrices(np.array([each.coefficients for each in self.v_emb_components]), mol)
        return found[0] if len(found) == 1 else found

    def energy_error(self, mol: Any, density_matrix: Any) -> float:
        """The half-width, in hartree, that the potential's error gives an energy found with `matrix`.

        Args:
            mol: As for `matrix`.
            density_matrix: That energy's derivative by the matrix, (n, n) or with spin (2, n, n). For a
                difference of energies it is the difference of their density matrices.
        """
        if self.error_changes is None:
            raise InputError(f"the embedding did not converge, and has no errors: {self.failure}")
        # A few changes could cancel by chance, so each counts at least as its shells of G do in squares.
        shells = np.searchsorted(_SHELLS, self.basis.fields.g_squared / (2 * self.basis.e_cut))
        parts = self.error_changes[:, None] * (shells == np.arange(len(_SHELLS) + 1)[:, None, None])
        given = finite_array("density_matrix", density_matrix)
        changes = self._matrices(parts, mol)
        if given.shape not in (shape := changes.shape[-2:], (2, *shape)):
            raise InputError(f"density_matrix must be of shape {shape}, or one such for each spin")
        shifts = (changes * (given if given.ndim == 3 else np.array([given / 2] * 2))).sum(axis=(2, 3, 4))
        return COVERAGE * float(np.maximum(shifts.sum(axis=1) ** 2, (shifts**2).sum(axis=1)).sum()) ** 0.5

    def plot(self, *, line: Any = None, average: str | None = None) -> Any:
        """A matplotlib `Figure` of the potential with its confidence band, and of the misfit.

        Args:
            line: Two fractional points, between which to draw.
            average: Or "a", "b" or "c", the lattice vector along which to draw the planar average.
        """
        from sable_hpc.plots.chart import draw_chart
        from sable_hpc.plots.embedding import embedding_chart

        return draw_chart(embedding_chart(self, chosen_cut(cast(Any, self), line, average)))

    def export(
        self,
        path: str | Path,
        *,
        mol: Any = None,
        fragment: int = 0,
        field: str | None = None,
        points: int | None = None,
        line: Any = None,
        average: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a file for another program, as `sable-hpc export` does.

        Args:
            path: Its suffix chooses the format: .npz, .csv, .cube or .xsf for fields; .xyz for a cluster;
                .molpro, .molcas or .txt for the potential in a cluster.
            mol: A PySCF molecule, whose orbitals .molpro and .txt need, and about whose atoms .molcas
                lays its grid.
            fragment: The one that is the cluster, if there is no `mol`.
            field: One field's name. With spin, v_emb is the mean of v_emb_up and v_emb_down, and a file for a
                cluster needs one of the three named.
            points: Of the grid, along each lattice vector.
            line: As for `plot`. It goes to a .csv file, with `points` in all.
            average: Likewise.
            overwrite: Whether to replace a file that is not an earlier export, as `--force` does.
        """
        writer = Writer(overwrite, sources=self._sources, override="overwrite=True")
        cut, target = chosen_cut(cast(Any, self), line, average, points), Path(path).expanduser()
        export_embedding(
            self, writer, target, field=field, points=points, cut=cut, fragment=fragment, mol=mol
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a result file at `path` for `load` and the commands. Only `overwrite` replaces one."""
        save_embedding(Path(path).expanduser(), self, overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (encode_basis(self.basis), encode_embedding(self))


def _restored(basis: Record, record: Record) -> Embedding:
    return decode_embedding(Embedding, Decoder(decode_basis(basis), basis), record)


def embed(calculation: Any, fragments: Any, *, callback: Callback | None = None, **options: Any) -> Embedding:
    """Find the potential in which the fragments' self-consistent densities sum to the whole's.

    Args:
        calculation: What `read_calculation` returns for an LDA or a GGA, or a `GroundState` of one.
        fragments: Lists of atoms, counted from 0, such as [[0, 1, 2]]. The rest is one more fragment. A
            model's fragments are lists of the terms of its potential.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.
        **options: Any of `EmbeddingOptions`, such as `charges` or `one_chemical_potential`.

    Returns:
        The `Embedding`. Check its `converged`.
    """
    found = _embed(calculation, fragments, callback, options)
    return Embedding(**{each.name: getattr(found, each.name) for each in fields(found)})
