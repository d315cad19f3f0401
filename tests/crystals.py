"""Small crystals that need no file, and pseudopotentials written in other programs' formats."""

from dataclasses import replace
from functools import cache

import numpy as np

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.io.codes.upf import read_upf

DIAMOND = 5.13 * (1 - np.eye(3))
LOPSIDED = np.array([[5.0, 0.2, 5.2], [0.1, 5.2, 5.0], [5.3, 5.1, -0.1]])  # left-handed


def silicon(n_bvk=2, e_cut=5, lattice=DIAMOND, second=(0.25, 0.25, 0.25), system=None, **options):
    atoms = {"atoms": [("Si", (0, 0, 0)), ("Si", second)], "pseudopotentials": "gth-lda"}
    return sb.PlaneWaveBasis(
        sb.System(lattice=lattice, **atoms | (system or {})), n_bvk=n_bvk, e_cut=e_cut, **options
    )


def lopsided(n_bvk=(2, 1, 3), **options):
    return silicon(n_bvk, lattice=LOPSIDED, second=(0.27, 0.24, 0.22), **options)


def metal(n_bvk=3, **options):
    """One atom, with three electrons."""
    system = {"atoms": [("Si", (0.1, 0, 0.2))], "electrons": 3} | options.pop("system", {})
    return silicon(n_bvk, lattice=3.8 * (1 - np.eye(3)), system=system, **options)


@cache
def solved_silicon():
    """With no guide, since the default is this density's own functional."""
    state = sb.kohn_sham(silicon())
    return state, sb.invert(state.basis, state, guide="none")


def long_wave_error(potential, result):
    space = potential.space
    kept = potential.coefficients * (space.g_squared <= 2 * result.basis.e_cut)
    return weighted_spread(replace(potential, coefficients=kept), result.density)


# A pseudopotential with two coupled s projectors and one each of p and f, in hartree.
R = 0.01 * np.arange(801)
LOCAL = -3 / np.sqrt(R**2 + np.exp(-2 * R**2))
PROJECTORS = [
    (degree, R ** (degree + 1) * np.exp(-a * R**2)) for degree, a in ((0, 2), (0, 1.1), (1, 1.5), (3, 1.3))
]
COUPLING = np.diag([3.0, -1.0, 2.0, -1.5])
CORE = 0.2 * np.exp(-2 * R**2)


def _columns(values):
    return "\n".join(
        " ".join(f"{value:.13E}" for value in row) for row in np.array_split(values, -(-len(values) // 4))
    )


def _upf(header, non_local):
    tables = {"R": R, "RAB": 0.01 + 0 * R, "NLCC": CORE, "LOCAL": 2 * LOCAL, "RHOATOM": R**2 * np.exp(-R)}
    sections = "".join(f"<PP_{name}>\n{_columns(each)}\n</PP_{name}>\n" for name, each in tables.items())
    info = "<PP_INFO>\n&input r < 2 /\n</PP_INFO>"  # not well-formed, as in many published files
    return f"{info}\n{header}\n{sections}<PP_NONLOCAL>\n{non_local}</PP_NONLOCAL>\n"


def upf_2(coupling=COUPLING):
    header = '<PP_HEADER element="Al" pseudo_type="NC" is_ultrasoft="F" is_paw="F" has_so="F"\n'
    header += f' core_correction="T" z_valence="3.0" mesh_size="{len(R)}" number_of_proj="4"/>'
    betas = "".join(
        f'<PP_BETA.{i} angular_momentum="{degree}">\n{_columns(values)}\n</PP_BETA.{i}>\n'
        for i, (degree, values) in enumerate(PROJECTORS, 1)
    )
    body = _upf(header, f"{betas}<PP_DIJ>\n{_columns(2 * coupling.ravel())}\n</PP_DIJ>\n")
    return f'<UPF version="2.0.1">\n{body}</UPF>\n'


def upf_1(coupling=COUPLING):
    lines = [
        "0 Version",
        "Al Element",
        "NC Norm",
        "T Core",
        "SLA PW",
        "3.0 Z valence",
        "0 Energy",
        "0 0 Cutoffs",
    ]
    lines += ["3 Max l", f"{len(R)} Number of points in mesh", "0 4 Wavefunctions, Projectors"]
    betas = "".join(
        f"<PP_BETA>\n{i} {degree} Beta L\n{len(R)}\n{_columns(values)}\n</PP_BETA>\n"
        for i, (degree, values) in enumerate(PROJECTORS, 1)
    )
    entries = [f"{i + 1} {j + 1} {2 * coupling[i, j]}" for i, j in np.argwhere(np.triu(coupling))]
    table = "\n".join([f"{len(entries)} Number of nonzero Dij", *entries])
    return _upf("\n".join(["<PP_HEADER>", *lines, "</PP_HEADER>"]), f"{betas}<PP_DIJ>\n{table}\n</PP_DIJ>\n")


def augmented(paw=False):
    """An invented ultrasoft or PAW data set of three electrons, with two s projectors and one p."""
    momenta, inside = [0, 0, 1], R < 2.4
    shapes = [values * inside for _, values in PROJECTORS[:3]]
    smooth = [each * np.exp(-0.2 * R**2) for each in shapes]
    sharp = [each * (1 + 0.4 * np.exp(-2 * R**2)) for each in smooth]
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]

    def charge(i, j):
        return _columns(R ** (momenta[i] + momenta[j] + 2) * np.exp(-3 * R**2) * (2 + i - j / 2))

    names = [f"PP_QIJ.{i + 1}.{j + 1}" for i, j in pairs]
    charges = "".join(f"<{n}>\n{charge(*pair)}\n</{n}>\n" for n, pair in zip(names, pairs, strict=True))

    def listed(name, tables, attributes=lambda i: ""):
        return "".join(
            f"<PP_{name}.{i + 1}{attributes(i)}>\n{_columns(each)}\n</PP_{name}.{i + 1}>\n"
            for i, each in enumerate(tables)
        )

    body = listed("BETA", shapes, lambda i: f' angular_momentum="{momenta[i]}" cutoff_radius_index="241"')
    body += f"<PP_DIJ>\n{_columns(2 * COUPLING[:3, :3].ravel())}\n</PP_DIJ>\n"
    body += f'<PP_AUGMENTATION q_with_l="F" nqf="0" cutoff_r_index="241">\n{charges}</PP_AUGMENTATION>\n'
    body += f"<PP_FULL_WFC>\n{listed('AEWFC', sharp)}{listed('PSWFC', smooth)}</PP_FULL_WFC>\n"
    body += f"<PP_OCCUPATIONS>\n1 0 1\n</PP_OCCUPATIONS>\n<PP_AE_NLCC>\n{_columns(2 * CORE)}\n</PP_AE_NLCC>\n"
    header = f'<PP_HEADER element="Al" pseudo_type="{"PAW" if paw else "US"}" core_correction="T"\n'
    header += f' z_valence="3.0" mesh_size="{len(R)}" number_of_proj="3"/>'
    return read_upf(_upf(header, body))


def psp8():
    def block(*columns):
        rows = enumerate(zip(R, *columns, strict=True), 1)
        return [f"{i} " + " ".join(f"{value:.13E}".replace("E", "D") for value in row) for i, row in rows]

    lines = [
        "Al",
        "13.0 3.0 0 zatom",
        f"8 11 3 4 {len(R)} 0 pspcod",
        "8.0 1.0 0.0 rchrg",
        "2 1 0 1 nproj",
        "0 switch",
    ]
    for degree in (0, 1, 3):
        own = [i for i, each in enumerate(PROJECTORS) if each[0] == degree]
        lines += [" ".join(map(str, [degree, *COUPLING[own, own]])), *block(*(PROJECTORS[i][1] for i in own))]
    return "\n".join([*lines, "4", *block(LOCAL), *block(4 * np.pi * CORE, *[0 * R] * 4)]) + "\n"
