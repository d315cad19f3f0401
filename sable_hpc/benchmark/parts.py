"""The parts of the benchmark. Each yields rows of the report."""

import shutil
from collections.abc import Callable

from sable_hpc.benchmark import solids
from sable_hpc.benchmark.batches import batch
from sable_hpc.benchmark.embedding import embedding
from sable_hpc.benchmark.espresso import SOLIDS
from sable_hpc.benchmark.exchange import exchange_ranks
from sable_hpc.benchmark.gpu import gpu
from sable_hpc.benchmark.measure import Cost, Rows, Setting, example, one_inversion, yardstick
from sable_hpc.benchmark.rpa import rpa
from sable_hpc.benchmark.scaling import require_standin, scaling
from sable_hpc.benchmark.shares import KINDS
from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel, save_chart

_SOLID = """[system]
lattice = [[0.0, 3.0, 3.0], [3.0, 0.0, 3.0], [3.0, 3.0, 0.0]]
electrons = 2
gamma = 0.7
potential = [{ kind = "nucleus", center = [0.3, 0.2, 0.1], charge = 3.0 }]
[basis]
n_bvk = 2
g_cut = 7.2
[inversion]
epsilon = 1e-4
"""
_CRYSTAL = {"n_bvk": 3, "e_cut": 57, "epsilon": 1e-6}


def _in_yardsticks(cost: Cost) -> str:
    """E is measured afresh, since a shared machine's speed drifts."""
    return f"{cost.seconds / yardstick():.0f} E, {cost}"


def _applications(setting: Setting) -> str:
    summary = Results.verified(setting.scratch / "out.h5").summary()
    counts = summary["reference"]["applications"], summary["inversions"][0]["applications"]
    return f"{counts[0]:,} + {counts[1]:,} applications of H"


def core(setting: Setting) -> Rows:
    cost = setting.run(example("paper"), repeats=3)
    yield "Paper size: Hartree-Fock and 24 inversions", _in_yardsticks(cost)
    cost = setting.run(one_inversion(n_bvk=401), repeats=3)
    yield "`n_bvk = 401`, one inversion", _in_yardsticks(cost)
    seconds = min(setting.process("sable_hpc", "--help").seconds for _ in range(5))
    yield "`sable-hpc --help`", f"{seconds:.2f} s"


def parallel(setting: Setting) -> Rows:
    mesh = one_inversion(n_bvk=1001)
    sweep = example("paper", n_bvk=1001, epsilon=[1e-2, 1e-4, 1e-6, 1e-8])
    for work, text, way, rounds in (
        ("one inversion", mesh, "kpoints", 7),
        ("16 inversions", sweep, "runs", 1),
    ):
        layouts = [(1, 1), *((count, 1) for count in setting.ranks), (1, 2)]
        # In turns, so that a drift of the machine's speed falls on all alike.
        table = [
            [
                setting.run(text, "--distribute", way, ranks=ranks, threads=threads)
                for ranks, threads in layouts
            ]
            for _ in range(rounds)
        ]
        for column, (ranks, threads) in enumerate(layouts):
            typical = str(sorted((row[column] for row in table), key=lambda cost: cost.seconds)[rounds // 2])
            gains = sorted(row[0].seconds / row[column].seconds for row in table)
            spread = f" ({gains[0]:.2f} to {gains[-1]:.2f})" * (rounds > 1)
            measured = f"{gains[rounds // 2]:.2f} times as fast{spread}: {typical}"
            if ranks > 1:
                yield (
                    f"The same, {ranks} ranks share the {way}",
                    f"{measured} per rank",
                )
            elif threads > 1:
                yield "The same, two threads without MPI", measured
            else:
                yield f"`n_bvk = 1001`, {work}, one rank", typical
    for work, text in (("`n_bvk = 1001`", mesh), ("Honeycomb example", example("honeycomb", epsilon=1e-6))):
        forward, inverse = setting.probe("solve", setting.case(text), ranks=setting.ranks[0])["bytes"]
        measured = f"Hartree-Fock {forward / 1e6:.2g} MB, Newton {inverse / 1e6:.2g} MB"
        yield f"{work}: communication per rank and iteration", measured


def studies(setting: Setting) -> Rows:
    shutil.rmtree(setting.scratch / "paper", ignore_errors=True)
    words = "paper", "-o", setting.scratch / "paper", "--backend", setting.backend
    yield (
        "`sable-hpc paper`, two cores",
        f"{setting.process('sable_hpc', *words, threads=2).seconds:.0f} s",
    )


def solid(setting: Setting) -> Rows:
    measured = f"{_in_yardsticks(setting.run(_SOLID))}; {_applications(setting)}"
    yield "Solid: 2,085 plane waves, 2×2×2 mesh, ε = 1e-4", measured


def large(setting: Setting) -> Rows:
    cost = setting.run(one_inversion(n_bvk=1001, g_cut=255), threads=2)
    yield "`n_bvk = 1001`, `g_cut = 255`, one inversion, two cores", str(cost)


def crystal(setting: Setting) -> Rows:
    measured = f"{setting.run(example('crystal', **_CRYSTAL), threads=2)}; {_applications(setting)}"
    yield "Crystal: 8 electrons, 5,065 plane waves, 3×3×3 mesh, ε = 1e-6, two cores", measured
    found = setting.probe("recover", setting.case(example("crystal", **_CRYSTAL)), threads=2)
    measured = (
        f"error {found['error']:.1e} hartree (estimated {found['estimate']:.1e}) of a spread of "
        f"{found['spread']:.2g}; {found['seconds']:.0f} s, {found['applications']:,} applications of H"
    )
    yield "The same size: a known potential from its density, α = ξ = 0", measured


def growth(setting: Setting) -> Rows:
    axes = {
        "n_bvk": [11, 41, 161, 641, 2561],
        "g_cut": [15, 31, 61, 127, 255],
        "electrons": [2, 6, 10, 14],
        "ranks": [1, *setting.ranks],
    }
    times, memory = [], []
    for key, values in axes.items():
        found = [
            setting.probe("solve", setting.case(one_inversion(n_bvk=1001)), ranks=value)
            if key == "ranks"
            else setting.probe("solve", setting.case(one_inversion(**{key: value})))
            for value in values
        ]
        solvers = enumerate(("Hartree-Fock", "inversion"))
        curves = [
            Curve(name, values, [each["seconds"][i] for each in found], marked=True) for i, name in solvers
        ]
        peaks = Curve("", values, [each["megabytes"] for each in found], marked=True)
        times.append(Panel(key, "solver time (s)", curves, log="xy"))
        memory.append(Panel(key, "peak memory per rank (MB)", [peaks], log="xy"))
    for name, panels in (("growth-time", times), ("growth-memory", memory)):
        save_chart(Chart(name, "", panels), setting.output)
    yield "Growth with " + ", ".join(axes), "growth-time.png, growth-memory.png"


def shares(setting: Setting) -> Rows:
    for work, text in (
        ("Paper size", example("paper")),
        ("Solid", _SOLID),
        ("Silicon example", example("silicon")),
    ):
        found = setting.probe("shares", setting.case(text))
        for kind in (kind for kind in KINDS if kind in found):
            share, rate, best = found[kind]
            measured = (
                f"{share:.0%} of the time, at {rate / 1e9:.1f} of the machine's {best / 1e9:.1f} GFLOP/s"
            )
            yield f"{work}, on NumPy: {kind}", measured


def device(setting: Setting) -> Rows:
    require_standin()
    text = "{:,.0f} operations, of which {:,.0f} are kernels and not views; {:,.0f} scalars read"
    for name, meshes in (("paper", (41, 161)), ("silicon", (4, 8))):
        for n_bvk in meshes:
            found = setting.probe("counts", setting.case(example(name, n_bvk=n_bvk)))
            yield (
                f"The {name} example on the stand-in device, `n_bvk = {n_bvk}`",
                text.format(*found["counts"]),
            )
    found = setting.probe("iteration_counts", solids.calculated(setting, SOLIDS["Si"])[0])
    yield "One iteration for pw.x's silicon on the stand-in device", text.format(*found["counts"])


def correlated(setting: Setting) -> Rows:
    """Near the limit of the operations in one iteration."""
    for kind, n_bvk, g_cut in (("fci", 3, 3), ("ccsd", 13, 6)):
        text = one_inversion(electrons=2, n_bvk=n_bvk, g_cut=g_cut).partition("[inversion]")[0]
        cost = setting.run(f'{text}[reference]\nkind = "{kind}"\n')
        yield f"{kind.upper()}: {2 * n_bvk} electrons in {n_bvk * (2 * g_cut + 1)} orbitals", str(cost)


USUAL = (core, parallel, studies, solid, large, growth, shares, device, solids.espresso)
_LONG = (
    crystal,
    batch,
    correlated,
    solids.metals,
    solids.vacuum,
    solids.cells,
    solids.solid_ranks,
    solids.large_cell,
    solids.augmented,
    exchange_ranks,
    scaling,
    solids.hybrid,
    rpa,
    solids.published,
    embedding,
    gpu,
)
PARTS: dict[str, Callable[[Setting], Rows]] = {part.__name__: part for part in (*USUAL, *_LONG)}
