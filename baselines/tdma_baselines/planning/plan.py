"""`plan` and `check_cells`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tdma_baselines.planning.proof import lowest_bound
from tdma_baselines.planning.result import Advice, Plan
from tdma_baselines.planning.search import TableSearch, fewest_channels, least_stretch
from tdma_baselines.planning.shares import sure_shares
from tdma_baselines.planning.site import Site
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_gym.cells import Cells
from tdma_gym.cli.console import progress_bar, say
from tdma_gym.errors import InputError, of_type, whole_number
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.flows import Flows
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.sources import get_links
from tdma_gym.network import Network

_FIRST_EFFORTS, _LATER_EFFORTS = (1, 4, 16), (64, 256)


def plan(
    net: Network,
    flows: Flows,
    target: Any = None,
    *,
    links: Any = None,
    beacon_slots: int = 0,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Plan:
    """A table of cells for these flows, with a verdict: `met`, `impossible` or `not found`.

    Args:
        target: The share of its worth that a node is to deliver, where its flows have no target of
            their own: one number, or one for each node. It is 0.99 by default.
        links: Hopping, from `read_hopping` or `get_links("hopping")`. By default, one channel.
        beacon_slots: Keep so many slots at the start of the cycle free.
        time_limit: Seconds for all of it: 60 by default.
    """
    deadline, seed = deadline_after(time_limit), whole_number("seed", seed)
    site = Site.of(net, flows, target, links, beacon_slots)
    with deadline.watching(), _stages(progress, deadline) as stage:
        search = TableSearch(site, seed)
        if search.run(_FIRST_EFFORTS, deadline.part(0.3), stage("Searching for a table")):
            return Plan(site, search.cells, search.shares)
        stage("Bounding what any scheduler could do")
        proof = lowest_bound(site, deadline.part(0.25))
        is_open = not (proof and proof.value < 1) and not site.overloaded
        if is_open and not deadline.expired():
            report = stage("Searching for longer")
            if search.run(_LATER_EFFORTS, deadline.part(0.6), report):
                return Plan(site, search.cells, search.shares)
        channels = fewest_channels(site, seed, deadline.part(0.45), stage("Trying more channels"))
        stretch = least_stretch(site, seed, deadline.part(0.9), stage("Trying longer periods"))
    advice = Advice(channels, stretch, hurried=deadline.cause is not None)
    return Plan(site, search.cells, search.shares, proof, advice)


def check_cells(
    net: Network,
    flows: Flows,
    cells: Cells,
    target: Any = None,
    *,
    links: Any = None,
    seed: int = 0,
) -> Plan:
    """What anyone's table is sure to deliver. The verdict is `met` or `not found`; see `plan`.

    Without `links`, a table that names its channels hops over them, with the same powers on each.
    """
    of_type("cells", cells, Cells)
    if links is None and cells.channels and averages_channels(net):
        raise InputError("each channel has its own measured powers: give links=read_hopping(...)")
    links = Hopping(cells.channels) if links is None and cells.channels else get_links(links)
    if isinstance(links, Hopping) and links.offsets is None:
        links = replace(links, offsets=cells.stated_offsets())
    site = Site.of(net, flows, target, links)
    return Plan(site, cells, sure_shares(site, cells, whole_number("seed", seed), Deadline()))


@contextmanager
def _stages(shown: bool, deadline: Deadline) -> Iterator[Callable[[str], Callable[[], None]]]:
    """Gives a function that begins a stage, and returns one that moves the bar along."""
    seconds = deadline.remaining()
    with progress_bar(shown) as bar:
        line = bar.add_task("", total=min(seconds, 1e9))

        def stage(words: str) -> Callable[[], None]:
            bar.update(line, description=words)
            if shown and bar.disable:
                say(f"{words}...")
            return lambda: bar.update(
                line, completed=min(seconds, 1e9) - min(deadline.remaining(), 1e9)
            )

        yield stage
