"""The `SuiteModule` of a suite whose bounds come from pair prices.

Such a suite has the networks and best known schedules of its `-v1`. The prices would take a hundred
megabytes, so the file holds the number of sweeps that finds them again. Rounding steers that search
a little differently on each machine, so a stored bound is a little above the one that was proved.
"""

import math

from tdma_baselines.frames.pair_bound import pair_bound
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import Content, Reference, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format
from tdma_gym.networks.network import Network

FORMAT = Format("tdma-gym-pair-suite", 1)
SWEEPS = 600
_MARGIN = 5e-4  # the fraction by which a stored bound is above the proved one


def suite_from(name: str, content: Content) -> Suite:
    """Return the suite of this id: its `-v1`, with the tighter bounds that its own file holds.

    Raises:
        InputError: If the file was made for a `-v1` with another checksum.
    """
    base = suites.load_suite(suites.scenario_of(name))
    if content["extends"] != base.checksum:
        raise InputError(f"this was made for another {base.id}, so reinstall")
    bounds = zip(base.references, content["bound"], strict=True)
    known = tuple(reference._replace(bound=bound) for reference, bound in bounds)
    return Suite(name, content["checksum"], base.networks, known)


def compute(name: str, jobs: int | None) -> Content:
    """Prove a bound from pair prices for each network of a suite; return its file's content.

    Each stored bound is a little above the proved one, to allow for other machines' rounding.
    """
    base = suites.load_suite(suites.scenario_of(name))
    pieces = [(net, SWEEPS, math.inf) for net in base.networks]
    proved = in_order(fan_out(_prove, pieces, jobs, progress=name))
    bounds = [round(value * (1 + _MARGIN), 6) for value in proved]
    return {"extends": base.checksum, "sweeps": SWEEPS, "bound": bounds}


def recheck(suite: Suite, content: Content, jobs: int | None) -> list[Reference]:
    """Value each stored schedule and prove each bound again, and return the references.

    A stored bound holds if a lower one is proved, and then comes back unchanged.
    """
    certificates = suites.content_of(suites.scenario_of(suite.id))["certificates"]
    stored = list(zip(suite.networks, suite.references, strict=False))
    pieces = [(net, content["sweeps"], known.bound) for net, known in stored]
    found = []
    for index, proved in enumerate(in_order(fan_out(_prove, pieces, jobs, progress=suite.id))):
        net, known = stored[index]
        best = net.utility(certificates[str(index)]["schedule"])
        found.append(known._replace(best=best, bound=max(proved, known.bound)))
    return found


def _prove(piece: tuple[Network, int, float]) -> float:
    """Return a rechecked pair bound, for a piece of work that is (network, sweeps, wanted bound).

    If the bound is above the wanted one, a search of twice as many sweeps replaces it.
    """
    net, sweeps, wanted = piece
    proved = pair_bound(net, math.inf, sweeps=sweeps).value
    if proved > wanted:
        proved = pair_bound(net, math.inf, sweeps=2 * sweeps).value
    return proved
