"""`Stationary` and `Transient` against a plain time loop, on residuals drawn from a grammar.

`python benchmarks/drawn.py FIRST LAST` prints the relative errors for these seeds and all between.
"""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from drawn_comparison import TOLERANCES, compare
from drawn_residuals import draw


def passes(seed):
    began, description = time.perf_counter(), ""
    try:
        problem = draw(seed)
        description = problem.description
        errors, faults = compare(problem)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # UFL derives some of its errors from BaseException
        errors, faults = {}, [f"{type(error).__name__}: {error}"]
    figures = "".join(f"{errors[k]:10.0e}" if k in errors else f"{'-':>10}" for k in TOLERANCES)
    verdict, seconds = "FAIL" if faults else "ok", time.perf_counter() - began
    line = " | ".join([f"{seed:4} {verdict:4}{figures}{seconds:8.1f}  {description}", *faults])
    print(line.replace("\n", " "), flush=True)
    return not faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.last + 1)
    print("seed     " + "".join(f"{name:>10}" for name in TOLERANCES) + " seconds")
    failed = [seed for seed in seeds if not passes(seed)]
    print(f"{len(failed)} of {len(seeds)} draws failed", *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
