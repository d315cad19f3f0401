"""How an error in the reference spreads to the proximal density and to the potential."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from sable_hpc.analysis.perturbation import Sensitivity, sensitivity
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.plots.overview import by_series
from sable_hpc.plots.panels import against_epsilon
from sable_hpc.records.inversion import Inversion
from sable_hpc.studies.findings import Finding, Verdict, claim, descending


def report(cases: list[Results]) -> Iterator[Finding]:
    groups = by_series(cases[0])
    clean = {run.epsilon: run for run in descending(groups.pop("unperturbed", []))}
    if not clean or not groups:
        raise InputError(
            f"{cases[0].path}: this study needs one converged unperturbed sweep, and perturbed ones"
        )
    limit = clean[min(clean)]
    series = {
        f"{label}, ‖δρ‖ = {size:.1e}": [run for run in runs if run.epsilon in clean]
        for label, runs in groups.items()
        if (size := (runs[0].reference - limit.reference).norm("X", gamma=limit.gamma)) > 0
    }
    found = {run: sensitivity(run, clean[run.epsilon]) for runs in series.values() for run in runs}

    def panel(label: str, measure: Callable[[Sensitivity], float], log: str = "x") -> Panel:
        return against_epsilon(label, series, lambda run: measure(found[run]), log=log)

    def from_clean(run: Inversion) -> float:
        return (run.density - limit.reference).norm("X", gamma=run.gamma)

    def from_limit(run: Inversion) -> float:
        return (run.u - limit.u).norm("X*", gamma=run.gamma)

    panels = [
        against_epsilon("‖ρ′ᵋ − ρ′_ref‖ in X (a.u.)", series, lambda run: run.distance),
        against_epsilon("‖ρ′ᵋ − ρ_ref‖ in X (a.u.)", series, from_clean),
        against_epsilon("‖u′ᵋ − u at the smallest ε‖ in X* (a.u.)", series, from_limit),
        panel("‖u′ᵋ − uᵋ‖ in X* (a.u.)", lambda each: each.u_error, "xy"),
    ]
    yield Chart(
        "propagation", "Errors of the density and the potential; a prime marks the perturbed run.", panels
    )
    panels = [
        panel("Q", lambda each: each.Q),
        panel("R", lambda each: each.R, "xy"),
        panel("Q + R", lambda each: each.Q + each.R),
        panel("cos θ", lambda each: each.cos_theta),
    ]
    yield Chart("ratios", "The share of δρ that reaches the density (Q) and the potential (R).", panels)

    squares = panel("Q² + R²", lambda each: each.Q**2 + each.R**2)
    label, runs = next(iter(series.items()))
    x, first = [run.epsilon for run in descending(runs)], [found[run] for run in descending(runs)]
    names = {
        "u_error": "computed",
        "u_error_lower": "(1 − Q) ‖δρ‖ / ε",
        "u_error_upper": "(1 + Q) ‖δρ‖ / ε",
        "u_error_sharp": "√(1 − Q²) ‖δρ‖ / ε",
    }
    curves = [
        Curve(name, x, [getattr(each, key) for each in first], marked=True) for key, name in names.items()
    ]
    panels = [
        Panel("ε (a.u.)", "‖u′ᵋ − uᵋ‖ in X* (a.u.)", curves, label, "xy"),
        replace(
            squares, curves=[replace(each, label=each.label.partition(", ‖")[0]) for each in squares.curves]
        ),
    ]
    yield Chart("bounds", "The paper's bounds on the potential's error, and the sharper one.", panels)

    def at_most(measure: Callable[[Sensitivity], float], limit: float) -> Callable[[], Verdict]:
        def judge() -> Verdict:
            worst = max(found.values(), key=measure)
            holds = all(measure(each) <= limit + 2 * each.uncertainty for each in found.values())
            return f"at most {measure(worst):.6f} ± {2 * worst.uncertainty:.0e}", holds

        return judge

    within = "For every perturbation and ε, within the solver's bound."
    yield claim("Q ≤ 1.", within, found, at_most(lambda each: each.Q, 1))
    yield claim(
        "Q + R ≈ 1.", "At most 1.1; it is never below 1.", found, at_most(lambda each: each.Q + each.R, 1.1)
    )
    yield claim("Q² + R² ≤ 1 (ours).", within, found, at_most(lambda each: (each.Q**2 + each.R**2) ** 0.5, 1))
