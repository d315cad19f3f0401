"""data-file-schema.xml, as pw.x leaves it after an nscf run. Versions 6.7 and 7.5 both read this one."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sable_hpc.analysis.kohn_sham_system import KohnShamSystem
from sable_hpc.io.codes.espresso import NO_FUNCTIONAL, SMEARING_NAMES
from sable_hpc.io.codes.espresso_waves import EspressoWaves
from sable_hpc.io.codes.upf_writer import UpfFile
from sable_hpc.model.system import valences
from sable_hpc.version import __version__

Element = ElementTree.Element
_NAMESPACE = "http://www.quantum-espresso.org/ns/qes/qes-1.0"
_PER_LINE = 4  # numbers, since pw.x reads lines of a limited length


def _words(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    words = list(map(str, np.ravel(value).tolist()))
    lines = [" ".join(words[start : start + _PER_LINE]) for start in range(0, len(words), _PER_LINE)]
    return "\n".join(["", *lines, ""] if len(lines) > 1 else lines)


def _node(tag: str, content: Any = "", /, **attributes: Any) -> Element:
    """Its `content` is a value, a list of elements, or their tags and contents."""
    element = Element(tag, {name: _words(value) for name, value in attributes.items()})
    if isinstance(content, dict):
        content = [each if isinstance(each, Element) else _node(name, each) for name, each in content.items()]
    if isinstance(content, list):
        element.extend(content)
    else:
        element.text = _words(content)
    return element


def _grid(tag: str, m: np.ndarray, wanted: Sequence[int] = ()) -> Element:
    """The `wanted` one, if it holds the waves m."""
    from scipy.fft import next_fast_len

    least = 2 * np.abs(m).max(axis=0) + 1
    shape = wanted if wanted and (least <= wanted).all() else [next_fast_len(n, real=True) for n in least]
    return _node(tag, nr1=shape[0], nr2=shape[1], nr3=shape[2])


class Schema:
    """`files` has each species's pseudopotential, by its label."""

    def __init__(self, states: KohnShamSystem, waves: EspressoWaves, files: Mapping[str, UpfFile]) -> None:
        self.states, self.waves, self.files = states, waves, files
        self.result, self.system = states.result, states.result.basis.system
        self._in_alat = self.system.cell.reciprocal * waves.alat / (2 * np.pi)
        self._spin = {
            "lsda": self.result.basis.k.spins == 2,
            "noncolin": self.system.has_spinors,
            "spinorbit": self.system.spin_orbit,
        }
        self._cuts = {"gamma_only": False, "ecutwfc": waves.e_cut, "ecutrho": waves.density_cut}
        self._atomic_orbitals = sum(files[atom.element].orbitals for atom in self.system.atoms)

    def _crystal(self) -> dict[str, Element]:
        system, files = self.system, self.files
        species = [_node("species", {"pseudo_file": each.name}, name=each.label) for each in files.values()]
        atoms = [
            _node("atom", atom.position @ system.lattice, name=files[atom.element].label, index=number)
            for number, atom in enumerate(system.atoms, 1)
        ]
        parts = {
            "atomic_positions": atoms,
            "cell": dict(zip(("a1", "a2", "a3"), system.lattice, strict=True)),
        }
        counts = {"nat": len(atoms), "num_of_atomic_wfc": self._atomic_orbitals}
        return {
            "atomic_species": _node("atomic_species", species, ntyp=len(species)),
            "atomic_structure": _node("atomic_structure", parts, **counts, alat=self.waves.alat),
        }

    def _mesh(self) -> list[Element]:
        counts = {f"nk{axis}": n for axis, n in enumerate(self.states.counts, 1)}
        shifts = {f"k{axis}": int(flag) for axis, flag in enumerate(self.states.shift, 1)}
        return [_node("monkhorst_pack", "Monkhorst-Pack", **counts, **shifts)]

    def _smearing(self) -> dict[str, Element]:
        name = next(theirs for theirs, ours in SMEARING_NAMES.items() if ours == self.result.smearing)
        width = self.result.temperature
        return {"smearing": _node("smearing", name, degauss=width)} if width else {}

    def _input(self, prefix: str) -> dict[str, Any]:
        """Only what the format requires."""
        control = {"title": "", "calculation": "nscf", "restart_mode": "from_scratch", "prefix": prefix}
        control_of_run = {
            "pseudo_dir": ".",
            "outdir": ".",
            "stress": False,
            "forces": False,
            "wf_collect": True,
        }
        control_of_run |= {"disk_io": "low", "max_seconds": 10**7, "nstep": 1}
        control_of_run |= dict.fromkeys(("etot_conv_thr", "forc_conv_thr", "press_conv_thr"), 0.0)
        control_of_run |= {"verbosity": "low", "print_every": 1, "fcp": False, "rism": False}
        electrons = {
            "diagonalization": "davidson",
            "mixing_mode": "plain",
            "mixing_beta": 0.7,
            "conv_thr": 0.0,
        }
        electrons |= {"mixing_ndim": 8, "max_nstep": 1, "tq_smoothing": False, "tbeta_smoothing": False}
        electrons |= {"diago_thr_init": 0.0, "diago_full_acc": True}
        unused = dict.fromkeys(("no_t_rev", "force_symmorphic", "use_all_frac"), False)
        return {
            "control_variables": control | control_of_run,
            **self._crystal(),
            "dft": {"functional": NO_FUNCTIONAL},
            "spin": self._spin,
            "bands": {
                "nbnd": self.states.bands,
                **self._smearing(),
                "tot_charge": valences(self.system).sum() - self.system.electrons,
                "occupations": "smearing" if self.result.temperature else "fixed",
            },
            "basis": self._cuts,
            "electron_control": electrons,
            "k_points_IBZ": self._mesh(),
            "ion_control": {"ion_dynamics": "none"},
            "cell_control": {"cell_dynamics": "none", "pressure": 0.0},
            "symmetry_flags": {"nosym": True, "nosym_evc": False, "noinv": True} | unused,
        }

    def _symmetries(self) -> dict[str, Any]:
        """The mesh is whole, so the identity alone is needed."""
        count = len(self.system.atoms)
        identity = [
            _node("info", "crystal_symmetry", name="identity"),
            _node("rotation", np.eye(3), rank=2, dims=(3, 3), order="F"),
            _node("fractional_translation", np.zeros(3)),
            _node("equivalent_atoms", np.arange(count) + 1, nat=count, size=count),
        ]
        return {"nsym": 1, "nrot": 1, "space_group": 0, "symmetry": identity}

    def _basis_set(self, most_waves: int) -> dict[str, Any]:
        waves, own = self.waves, getattr(self.result, "source_grid", ())
        is_one_grid = len(waves.m) == len(waves.smooth_m)
        return self._cuts | {
            "fft_grid": _grid("fft_grid", waves.m, own),
            "fft_smooth": _grid("fft_smooth", waves.smooth_m, own * is_one_grid),
            "fft_box": _grid("fft_box", waves.m, own),
            "ngm": len(waves.m),
            "ngms": len(waves.smooth_m),
            "npwx": most_waves,
            "reciprocal_lattice": dict(zip(("b1", "b2", "b3"), self._in_alat, strict=True)),
        }

    def _band_structure(self, energies: np.ndarray, sizes: Sequence[int]) -> Element:
        states = self.states
        occupations, levels = states.filled(energies)
        counts = dict.fromkeys(["nbnd_up", "nbnd_dw"] if self._spin["lsda"] else ["nbnd"], states.bands)
        fermi = (
            {"fermi_energy": max(levels)} if states.has_one_fermi_level else {"two_fermi_energies": levels}
        )
        highest = {} if self.result.temperature else {"highestOccupiedLevel": max(levels)}
        head: dict[str, Any] = self._spin | counts | {"nelec": float(self.system.electrons)}
        head |= {"num_of_atomic_wfc": self._atomic_orbitals, "wf_collected": True, **fermi, **highest}
        head |= {"starting_k_points": self._mesh(), "nks": len(states.k)}
        head |= {"occupations_kind": "smearing" if self.result.temperature else "fixed", **self._smearing()}
        structure, weight = _node("band_structure", head), self.result.basis.spin.capacity / len(states.k)
        for place, k in enumerate(states.k):
            parts = [_node("k_point", k @ self._in_alat, weight=weight), _node("npw", sizes[place])]
            for tag, values in (("eigenvalues", energies[:, place]), ("occupations", occupations[:, place])):
                parts.append(_node(tag, values, size=values.size))
            structure.append(_node("ks_energies", parts))
        return structure

    def text(self, prefix: str, energies: np.ndarray, sizes: Sequence[int]) -> str:
        """With the levels (spin, k, band), and the count of plane waves at each k."""
        result, system = self.result, self.system
        solved = {"convergence_achieved": result.converged, "n_scf_steps": 1, "scf_error": 0.0}
        moments = {"total": result.moment, "absolute": result.absolute_moment}
        moments |= {"do_magnetization": result.magnetisation_vector is not None}
        output = {
            "convergence_info": {"scf_conv": solved, "wf_collected": True},
            # Without augmentation real_space_q changes nothing, but it stops ph.x and turbo_eels.x.
            "algorithmic_info": {"real_space_q": not system.is_augmented, "real_space_beta": False}
            | {"uspp": system.is_augmented, "paw": system.has_paw},
            **self._crystal(),
            "symmetries": self._symmetries(),
            "basis_set": self._basis_set(max(sizes)),
            "dft": {"functional": NO_FUNCTIONAL},
            "magnetization": self._spin | moments,
            "total_energy": {"etot": 0.0},
            "band_structure": self._band_structure(energies, sizes),
        }
        about = [
            _node("xml_format", "QEXSD_20.04.20", NAME="QEXSD", VERSION="20.04.20"),
            _node("creator", f"XML file generated by sable_hpc {__version__}", NAME="PWSCF", VERSION="6.7"),
            _node("created", DATE="", TIME=""),
            _node("job"),
        ]
        ranks = dict.fromkeys(("nprocs", "nthreads", "ntasks", "nbgrp", "npool", "ndiag"), 1)
        parts = {
            "general_info": about,
            "parallel_info": ranks,
            "input": self._input(prefix),
            "output": output,
        }
        root = _node("qes:espresso", parts | {"status": 0}, **{"xmlns:qes": _NAMESPACE})
        root.set("Units", "Hartree atomic units")
        ElementTree.indent(root)
        body = ElementTree.tostring(root, "unicode", short_empty_elements=False)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'
