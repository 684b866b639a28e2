"""Print the table in docs/performance.md. Usage: python benchmarks/run.py [NAME ...]

Run it on an idle machine. Compilation is left out of every time, and has its own rows.
"""

import sys

from compiling import compiling
from environments import environments
from frame_methods import frame_methods
from large import large_networks
from learning import learning
from links import links
from reading import reading
from scaling import scaling
from solvers import against_exhaustive_search, against_milp, in_batches
from tables import tables
from traffic import decisions, fair_bounds, traffic

BENCHMARKS = {
    "milp": against_milp,
    "batches": in_batches,
    "exhaustive": against_exhaustive_search,
    "methods": frame_methods,
    "large": large_networks,
    "scaling": scaling,
    "traffic": traffic,
    "fair": fair_bounds,
    "links": links,
    "tables": tables,
    "decisions": decisions,
    "learning": learning,
    "environments": environments,
    "reading": reading,
    "compiling": compiling,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    print("| Work | Ours | Peer | Result |\n|---|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(f"| {' | '.join(row)} |", flush=True)
