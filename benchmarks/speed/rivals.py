"""The race of `solvers` in a few minutes: each family's fastest peers, at known settings.

`solvers` searches all seven peers for their best settings, which takes most of its time. These are
the settings that it found.
"""

from benchmarks.harness import Config, Table, averages
from benchmarks.problems import FAMILIES
from benchmarks.speed import solvers
from benchmarks.speed._races import Setting


def _optimistic(alpha: float, beta: float, learning_rate: float) -> Setting:
    return {"alpha": alpha, "beta": beta, "learning_rate": learning_rate}


BEST: dict[str, dict[str, Setting]] = {
    "potential": {
        "Anderson": {"mixing": 0.33, "depth": 10},
        "BiCGStab": {},
        "GMRES (lineax)": {"restart": 100},
    },
    "bilinear": {
        "Anderson": {"mixing": 0.758, "depth": 20},
        "normal CG": {"tighten": 1.0},
        "GMRES (JAX)": {"restart": 20, "method": "batched"},
    },
    "entropic": {
        "optimistic GD": _optimistic(0.171, 0.111, 0.95),
        "Anderson": {"mixing": 0.281, "depth": 50},
        "GMRES (lineax)": {"restart": 20, "forcing": 0.3},
    },
    "lattice": {"BiCGStab": {}},
    "denoising": {"normal CG": {"tighten": 0.3}, "optimistic GD": _optimistic(0.216, 0.134, 0.85)},
    "deblurring": {
        "optimistic GD": _optimistic(0.648, 0.34, 1.0),
        "BiCGStab": {"forcing": 0.3},
    },
    "network": {"BiCGStab": {"forcing": 0.1}, "Anderson": {"mixing": 0.503, "depth": 10}},
}


def run(config: Config) -> list[Table]:
    """Measures every family at both of its sizes."""
    cases = [(name, size) for name, family in FAMILIES.items() for size in family.sizes]
    rows = [
        solvers.measure(name, max(50, config.scaled(size)), config, BEST[name], known=BEST[name])
        for name, size in ([("lattice", 200)] if config.quick else cases)
    ]
    cells = []
    for row in rows:
        fastest = min(row.settings, key=row.seconds.__getitem__)
        times = 1e3 * row.seconds["solve"], fastest, 1e3 * row.seconds[fastest]
        cells.append([row.name, row.num_evals, *times, 1 / row.speedup(row.settings)])
    ratios = [cell[-1] for cell in cells]
    summary = (
        f"The time of `solve` over that of the fastest peer is {averages(ratios)}, and "
        f"{max(ratios):.2f}× at worst. It is the fastest on {sum(x < 1 for x in ratios)}."
    )
    columns = ["problem, unknowns", "evaluations", "solve", "fastest peer", "its time", "ratio"]
    title = f"Milliseconds to a true relative residual of {config.rtol:g}"
    return [Table("rivals", title, columns, cells, summary)]
