"""The figures of docs/performance.md: `python benchmarks/run.py [SECTION ...]`.

Each measurement runs in fresh processes with one BLAS thread: five times, or as often as fits into
a minute, or into BENCH_SECONDS. The tables give the median time, and the peak memory summed over
the ranks.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from functools import cache
from itertools import product
from pathlib import Path

COLUMNS = {
    "seconds": "{:.3g}",
    "megabytes": "{:.0f}",
    "steps": "{}",
    "krylov": "{}",
    "most": "{}",
    "objective": "{:.11g}",
}
ITERATIVE = "minres", "multigrid"
BUDGET = float(os.environ.get("BENCH_SECONDS", 60))  # after which a row starts no further run


@cache
def measure(*arguments, ranks=1):
    """Prints a row, and returns its figures."""
    command = [sys.executable, Path(__file__).with_name("measure.py"), json.dumps(arguments)]
    command = (["mpirun", "-n", str(ranks)] if ranks > 1 else []) + command
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    began, runs = time.perf_counter(), []
    while len(runs) < 5 and time.perf_counter() - began < BUDGET:
        job = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
        runs.append(json.loads(job.stdout.splitlines()[-1]))
    timings = [key for key in runs[0] if key.endswith(("seconds", "in_time"))]
    row = runs[0] | {key: statistics.median(run[key] for run in runs) for key in timings}
    cells = [form.format(row[key]) if key in row else "" for key, form in COLUMNS.items()]
    others = " ".join(f"{key} {short(row[key])}" for key in row if key not in COLUMNS)
    name = " ".join(map(str, arguments))
    print(f"| {name} | {ranks} | {len(runs)} | {' | '.join(cells)} | {others}", flush=True)
    return row


def short(number):
    return f"{number:.0f}" if number >= 1000 else f"{number:.4g}"


def ratio(label, above, below, key="seconds"):
    return f"{label}: {above[key] / below[key]:.3g}"


def compared(label, above, below, rtol=1e-6, key="seconds"):
    """The ratio of two rows, which must have solved the same problem."""
    difference = abs(above["objective"] / below["objective"] - 1)
    if not difference <= rtol:
        raise RuntimeError(f"{label}: the objectives differ by {difference:.1e}, beyond {rtol:g}")
    return f"{ratio(label, above, below, key)}; the objectives agree to {difference:.0e}"


def rivals():
    for case, vertices in (("concentric", 65), ("concentric", 129), ("attainable", 65)):
        others = ["clarabel", "recipe"] if (case, vertices) == ("concentric", 65) else ["clarabel"]
        for ours in ("minres", "multigrid", "reduced"):
            for other in others:
                rows = (measure("block", method, vertices, case) for method in (other, ours))
                yield ratio(f"{other} / {ours}, {case}, N = {vertices}", *rows)


def scale():
    for vertices, solver in product((161, 257, 513), ITERATIVE):
        rows = (measure("block", method, vertices) for method in (solver, "forward"))
        yield ratio(f"forward solves, N = {vertices}, {solver}", *rows)
    for key in ("seconds", "megabytes"):
        rows = (measure("block", "minres", vertices) for vertices in (513, 161))
        yield ratio(f"N = 513 / N = 161, {key}", *rows, key)


def solids():
    for cells, solver in product((48, 70), ITERATIVE):
        rows = (measure("beam", method, cells) for method in (solver, "forward"))
        yield ratio(f"forward solves, beam of {cells} cells, {solver}", *rows)
    rows = (measure("solid_ceiling", method, 24) for method in ("multigrid", "forward"))
    yield ratio("forward solves, state bound on 24³", *rows)
    measure("solid_ceiling", "multigrid", 64, ranks=2)
    measure("solid_cubic", 48)


def arcs():
    for problem in ((16, 20, None), (24, 24, 1e-6)):
        rows = (measure("heat", method, *problem) for method in ("clarabel", "default"))
        yield ratio(f"clarabel / ours, heat {problem}", *rows)
    measure("heat", "default", 48, 48, 1e-6)
    measure("heat", "default", 128, 64, 1e-6, ranks=2)
    measure("periodic_values", 1e-4)


def nonlinear():
    for alpha in (1e-3, 1e-6):
        for ours in ("plain", "nested"):
            rows = (measure("cubic", method, 256, alpha) for method in ("lbfgs", ours))
            yield ratio(f"L-BFGS-B / ours, {ours}, α = {alpha}", *rows)
        for cells in (32, 64, 128):
            measure("cubic", "plain", cells, alpha)


def constraints():
    for kind in ("multibang", "quadratic"):
        rows = (measure("ceiling", method, 128, kind) for method in ("clarabel", "ours"))
        yield ratio(f"clarabel / ours, {kind}", *rows)
        rows = (measure("ceiling", "ours", cells, kind) for cells in (256, 32))
        yield ratio(f"steps at 256² / 32², {kind}", *rows, "steps")


def combined():
    rows = (measure("nearly_linear", coefficient, 64) for coefficient in (1e-9, 0))
    yield compared("with a tiny cubic term / without, state bound", *rows)
    rows = (measure("bounded_variation", method, 64) for method in ("clarabel", "ours"))
    yield compared("clarabel / ours, total variation and state bound", *rows, rtol=1e-5)
    cases = ("bounded_semilinear", "ipopt", 128), ("tanks", "ipopt", 100), ("flow", "newton", 32)
    for name, other, size in cases:
        rows = [measure(name, method, size) for method in (other, "ours")]
        yield compared(f"{other} / ours, {name}", *rows)
        yield compared(f"{other} / ours, {name}, without set-up", *rows, key="solve_seconds")
    row = measure("heat_sink", 128, 30)
    final = f"{row['objective']:.4g} after {row['seconds']:.3g} s"
    yield f"heat sink: {final}; the best feasible objective within 30 s: {row['best_in_time']:.4g}"


def robustness():
    row = measure("strangers", 60)
    yield f"of 60 drawn problems, {row['converged']} converged and {row['quick']} within 10 s"


def ranks():
    for (name, size), method in product((("block", 257), ("beam", 48)), (*ITERATIVE, "forward")):
        rows = (measure(name, method, size, ranks=n) for n in (1, 2))
        yield ratio(f"1 rank / 2 ranks, {name} {size}, {method}", *rows)
    rows = (measure("beam", "multigrid", 32, ranks=n) for n in (8, 1))
    yield ratio("iterations on 8 ranks / 1 rank, beam", *rows, "krylov")
    rows = {n: measure("block", "minres", 65, ranks=n) for n in (1, 2, 4, 8)}
    yield ratio("8 ranks / 2 ranks, N = 65", rows[8], rows[2])
    whole = {n: {"seconds": statistics.median(whole_demo(n) for _ in range(3))} for n in (2, 8)}
    times = f"{whole[8]['seconds']:.3g} s / {whole[2]['seconds']:.3g} s"
    yield ratio(f"8 ranks / 2 ranks, the whole default demo, {times}", whole[8], whole[2])
    measure("messages", 257, ranks=8)


def whole_demo(count):
    demo = Path(__file__).parent.parent / "demos/elasticity.py"
    began = time.perf_counter()
    subprocess.run(
        ["mpirun", "-n", str(count), sys.executable, demo], capture_output=True, check=True
    )
    return time.perf_counter() - began


def papers():
    for arguments in ((1e-3, 1e-3), (1e-3, 1e-8), (1e-5, 1e-3), (1e-5, 1e-8)):
        measure("demo", "switching_poisson", *arguments)
    for beta in (1, 0.1):
        measure("demo", "switching_heat", 0.1, beta)
    for alpha in (1e-3, 1e-5, 1e-6):
        measure("demo", "multiswitching", alpha)
    for case in ("three", "six", "four-spins", "selective"):
        measure("demo", "bloch", case)
    wave = measure("demo", "wave")
    yield f"wave, seconds per iteration: {wave['seconds'] / wave['steps']:.3g}"


def rounding():
    row = measure("choices", 100)
    yield f"of 100 tiny cases, {row['optimal']} are optimal, and {row['proved']} proved in time"
    for most, known in {2: 1.38612, 4: 1.35766, 6: 1.34963, 8: 1.34963}.items():
        found = measure("switches", most)["objective"]
        yield f"fishing, {most} switches, over the best known: {found / known:.5f}"
    measure("long_schedule", 10_000)
    measure("limited_choices", 100)
    for has_bound in (False, True):
        measure("many_relays", 20, 200, has_bound)


def estimates():
    for name in ("poisson", "elasticity", "corner", "spot", "arc", "plate"):
        sizes = (16, 32) if name == "plate" else (32, 64, 128)
        rows = [measure("mesh_error", "estimated", name, cells) for cells in sizes]
        cost = rows[-1]["seconds"] / rows[-1]["solve_seconds"]
        yield f"{name} at {sizes[-1]}², in solves: {cost:.2g}"
    for name, cells, rtol in (("corner", 512, 1e-4), ("spot", 256, 3e-2)):
        rows = [measure("mesh_error", "refined", name, size) for size in (cells, rtol)]
        for key in ("unknowns", "seconds", "error"):
            yield ratio(f"uniform / adaptive, {name}, {key}", *rows, key)


def parts():
    for gamma in (1, 1e-3, 1e-8):
        rate = 1 / measure("pointwise", gamma)["seconds"]
        yield f"million points a second, γ = {gamma}: {rate:.2g}"


def main():
    everything = (
        rivals,
        scale,
        solids,
        arcs,
        nonlinear,
        constraints,
        combined,
        robustness,
        ranks,
        papers,
        rounding,
        estimates,
        parts,
    )
    sections = {section.__name__: section for section in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"among {', '.join(sections)}; all by default")
    for name in parser.parse_args().sections or sections:
        print(f"\n## {name}\n\n| case | ranks | runs | {' | '.join(COLUMNS)} |")
        print("\n" + "\n".join(list(sections[name]())), flush=True)


if __name__ == "__main__":
    main()
