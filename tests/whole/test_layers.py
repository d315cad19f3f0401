"""Imports point down the layers, and never in a circle."""

import ast
import graphlib

from support import ROOT

LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__", "api"},
    {"public"},
    {"benchmark", "studies", "plots"},
    {"workflow"},
    {"io"},
    {"analysis", "embedding"},
    {"inversion"},
    {"observables", "uncertainty"},
    {"dual"},
    {"references", "forward"},
    {"records"},
    {"solvers"},
    {"response"},
    {"operators"},
    {"terms"},
    {"basis"},
    {"model"},
    {"runtime"},
    {"options"},
    {"errors", "version"},
]


def imports():
    """By module, the package's modules that it imports anywhere, inside functions or by name too."""
    found = {}
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("sable_hpc/**/*.py")}
    for name, path in paths.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                found[name] |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Constant) and name != "sable_hpc.__init__":  # as for import_module
                found[name].add(node.value)
    return {name: targets & set(paths) for name, targets in found.items()}


def test_no_import_points_up():
    def depth(module):
        return next(place for place, layer in enumerate(LAYERS) if module.split(".")[1] in layer)

    pairs = [(name, target) for name, targets in imports().items() for target in targets]
    assert len(pairs) > 100
    assert [(name, target) for name, target in pairs if depth(target) < depth(name)] == []


def test_sources_of_error_and_observables_do_not_know_each_other():
    pairs = {
        (name.split(".")[1], target.split(".")[1])
        for name, targets in imports().items()
        for target in targets
    }
    assert ("inversion", "uncertainty") in pairs
    assert not pairs & {("observables", "uncertainty"), ("uncertainty", "observables")}


def test_no_modules_import_each_other():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
