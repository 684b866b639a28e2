"""The `SuiteModule` of a suite whose bounds come from pair prices.

Such a suite has the networks and best known schedules of its `-v1`. The prices would take a hundred
megabytes, so the file holds the number of sweeps that finds them again. Rounding steers that search
a little differently on each machine, so a stored bound is a little above the one that was proved.
"""

import math
from pathlib import Path
from typing import Any

from tdma_baselines.certificates import pair_bound
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.frames.suites import export_suite  # noqa: F401
from tdma_baselines.scoring.suites import SUITE, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format
from tdma_gym.network import Network

PAIR_SUITE = Format("tdma-gym-pair-suite", 1)
SWEEPS = 600
_MARGIN = 5e-4


def read_suite(name: str) -> Suite:
    scenario = suites.scenario_of(name)
    first = suites.load_suite(scenario)
    with PAIR_SUITE.reading(suites.suite_path(name)) as content:
        suites.check_checksum(scenario, content)
        if content["extends"] != first.checksum:
            raise InputError(f"this was made for another {first.id}, so reinstall")
        bounds = zip(first.references, content["bound"], strict=True)
        known = tuple(reference._replace(bound=bound) for reference, bound in bounds)
        return Suite(content["id"], content["checksum"], first.networks, known)


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    scenario = suites.scenario_of(name)
    first = suites.load_suite(scenario)
    pieces = [(net, SWEEPS, math.inf) for net in first.networks]
    proved = in_order(fan_out(_prove, pieces, jobs, progress=name))
    bounds = [round(value * (1 + _MARGIN), 6) for value in proved]
    content: dict[str, Any] = {"id": name, "extends": first.checksum}
    content |= {"sweeps": SWEEPS, "bound": bounds}
    path = suites.suite_path(name, folder)
    PAIR_SUITE.write(path, {"checksum": suites.checksum(scenario, content), **content})
    return path


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    suite = suites.load_suite(name)
    with PAIR_SUITE.reading(suites.suite_path(name)) as content:
        sweeps = content["sweeps"]
    with SUITE.reading(suites.suite_path(suites.scenario_of(name))) as content:
        certificates = content["certificates"]
    stored = list(zip(suite.networks, suite.references, strict=True))[:count]
    pieces = [(net, sweeps, known.bound) for net, known in stored]
    faults = []
    for index, proved in fan_out(_prove, pieces, jobs, progress=suite.id):
        net, known = stored[index]
        best = net.utility(certificates[str(index)]["schedule"])
        if not (proved <= known.bound and math.isclose(best, known.best or 0, rel_tol=1e-8)):
            found = known._replace(best=best, bound=proved)
            faults.append(f"{suite.id}, network {index}: stored {known}, recomputed {found}")
    return faults


def _prove(piece: tuple[Network, int, float]) -> float:
    """A rechecked bound. If it is above the one wanted, a longer search gets a try."""
    net, sweeps, wanted = piece
    proved = pair_bound(net, math.inf, sweeps=sweeps).value
    if proved > wanted:
        proved = pair_bound(net, math.inf, sweeps=2 * sweeps).value
    return proved
