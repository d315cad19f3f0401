"""`show`, `export` and `plot` go by what a result file holds: an embedding, or inversions."""

from argparse import Namespace
from importlib import import_module

from sable_hpc.cli.embed_flags import OF_CLUSTERS
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results
from sable_hpc.io.store.sets import ResultSet
from sable_hpc.runtime.comm import Communicator


def read(arguments: Namespace, comm: Communicator) -> int:
    if not arguments.results.is_dir() and Results(arguments.results).has_embedding:
        handler = getattr(import_module("sable_hpc.cli.embeddings"), arguments.command)
        return handler(Results.verified(arguments.results), arguments)
    if arguments.command != "show" and (arguments.results / ".inputs").is_dir():
        entries = ResultSet.existing(arguments.results).entries()
        if {"misplaced" in each.values for each in entries if each.values} == {True}:
            raise InputError(f"{arguments.command} takes one embedding of a set: name its .h5 file")
    for flag in OF_CLUSTERS:
        if getattr(arguments, flag, None) is not None:
            raise InputError(f"--{flag} is for the result file of an embedding")
    return getattr(import_module("sable_hpc.cli.reports"), arguments.command)(arguments, comm)
