"""The flags of `embed`, which `batch` has too, and those with which `export` hands a potential on."""

import argparse
from pathlib import Path
from typing import Any

from sable_hpc.cli.common_flags import add_job, count
from sable_hpc.cli.invert_flags import add_options
from sable_hpc.embedding.options import FragmentOptions, PotentialOptions

OF_CLUSTERS = "fragment", "molecule", "basis"


def add_fragments(command: Any, required: bool = False) -> None:
    group = command.add_argument_group("the fragments of an embedding")
    group.add_argument(
        "--fragment",
        type=int,
        nargs="+",
        action="append",
        required=required,
        metavar="ATOM",
        help="Name a fragment's atoms, counted from 1. It may repeat, and the rest is one more fragment.",
    )
    add_options(group.add_argument, FragmentOptions)


def add_embed(command: Any) -> None:
    text = (
        "This is a .save folder of pw.x, a density of ABINIT, or a result file with a ground state of ours."
    )
    command.add_argument("calculation", type=Path, help=text)
    add_job(command)
    add_fragments(command, required=True)
    group = command.add_argument_group("the potential")
    add_options(group.add_argument, PotentialOptions)
    text = "Take the pseudopotentials from a folder, or ELEMENT=FILE pairs (default: the calculation's)."
    group.add_argument("--pseudopotentials", nargs="+", metavar="FOLDER", help=text)
    group.add_argument(
        "--symmetry", action=argparse.BooleanOptionalAction, help="Use the space group, or do not."
    )


def add_cluster(export: Any) -> None:
    add = export.add_argument_group(
        "an embedding's cluster",
        "An embedding also goes to .xyz for the cluster, .molcas for OpenMolcas, .molpro for Molpro's "
        "matrop, and .txt for a matrix in PySCF's order. With spin these need --field v_emb_up, "
        "v_emb_down, or v_emb for their mean.",
    ).add_argument
    add("--fragment", type=count, metavar="N", help="Take this fragment as the cluster (default: 1).")
    add("--molecule", type=Path, metavar="FILE.xyz", help="Or take these atoms, such as with an adsorbate.")
    add("--basis", metavar="NAME", help="Name the Gaussian basis of a matrix, such as cc-pvtz.")
