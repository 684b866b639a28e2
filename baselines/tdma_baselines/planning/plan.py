"""`plan`, which searches for a slotframe, and `check_cells`, which judges anyone's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tdma_baselines.planning.advice import fewest_channels, least_stretch
from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.free_running import FreeRunningSite, guaranteed_ratios_free_running
from tdma_baselines.planning.in_step import guaranteed_ratios_in_step
from tdma_baselines.planning.proof import lowest_bound
from tdma_baselines.planning.result import Advice, Plan, plan_of
from tdma_baselines.planning.search import search_for
from tdma_baselines.planning.site import Site
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_gym.cli.console import progress_bar, say
from tdma_gym.errors import InputError, flag, of_type, whole_number
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.sources import get_links
from tdma_gym.networks.network import Network
from tdma_gym.traffic.flows import CycleTooLongError, Flows
from tdma_gym.traffic.slotframe import MAX_LENGTH, Cells

_FIRST_EFFORTS, _LATER_EFFORTS = (1, 4, 16), (64, 256)
_ALARMS = (
    "Some flows are alarms, which may release at any time. So this is for free-running clocks."
)
_LONG_CYCLE = "The flows' common cycle is too long to follow. So this is for free-running clocks."
# Begins a stage of the work with some words, and returns a function that moves the bar along.
_Stage = Callable[[str], Callable[[], None]]


def plan(
    net: Network,
    flows: Flows,
    target: Any = None,
    *,
    links: Any = None,
    free_running: bool = False,
    tries: int | None = None,
    beacon_slots: int = 0,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Plan:
    """Return a slotframe for these flows, with a verdict: `met`, `impossible` or `not found`.

    Args:
        net: The network, with no fixed clusters.
        flows: What its nodes send, with times in slots.
        target: The fraction of its packets that a flow is to deliver in time, where it has no
            target of its own: one number, or one for each node. It is 0.99 by default.
        links: Hopping, from `read_hopping` or `get_links("hopping")`. By default, one channel.
        free_running: Plan for a plain radio, whose packets may be released at any time and wait in
            a first-in first-out queue. Alarms, and flows whose common cycle is too long, are
            always planned so. Otherwise clocks must be in step with the slotframe, and a node must
            drop late packets and send the most urgent first.
        tries: The most tries of one packet. By default 4 if clocks run free, and else no limit.
        beacon_slots: Keep so many slots at the start of the slotframe free; 0 by default.
        time_limit: Seconds for all of it: 60 by default, and `math.inf` for none.
        seed: Seeds the search and any simulation; 0 by default.
        progress: Whether to show a progress bar; by default, no.

    Returns:
        The best slotframe that was found, with its verdict, and advice unless that is `met`.

    Raises:
        InputError: If the flows do not fit the network, a target is not between 0 and 1, or the
            links are other than hopping.

    Example:
        >>> from tdma_baselines import plan
        >>> from tdma_gym import Flows, Network
        >>> net = Network([[100.0], [1000.0]], cluster=[0, 0])
        >>> found = plan(net, Flows([0, 1], period=50), target=0.99, free_running=True)
        >>> found.verdict, found.cells.tries
        ('met', (4, 4))
    """
    deadline, seed = deadline_after(time_limit), whole_number("seed", seed)
    site = Site.of(net, flows, target, links, beacon_slots, tries)
    if beacon_slots >= MAX_LENGTH:
        raise InputError(
            f"beacon_slots must be under {MAX_LENGTH:,}, the longest slotframe's length"
        )
    with deadline.watching(), _stages(progress, deadline) as stage:
        if flag("free_running", free_running):
            return _plan_for(_free_running(site), seed, deadline, stage)
        if site.flows.sporadic.any():
            return _plan_for(_free_running(site, _ALARMS), seed, deadline, stage)
        try:
            if beacon_slots >= site.cycle:
                raise InputError(f"the beacons would fill the whole cycle, of {site.cycle} slots")
            return _plan_for(site, seed, deadline, stage)
        except CycleTooLongError:
            return _plan_for(_free_running(site, _LONG_CYCLE), seed, deadline, stage)


def _plan_for(site: Deployment, seed: int, deadline: Deadline, stage: _Stage) -> Plan:
    """Search for a slotframe, and return the best as a `Plan`, with advice if it falls short.

    If a first search misses the targets, it bounds what any scheduler could do. Unless the bound,
    an overloaded sink or a node that fails even alone rules them out, it then searches for longer,
    if time is left. If that fails too, it tries more channels and longer periods for the advice.
    Each step gets part of the time, and is announced through `stage`.
    """
    search = search_for(site, seed)
    if search.run(_FIRST_EFFORTS, deadline.part(0.3), stage("Searching for a slotframe")):
        return plan_of(site, search.cells, search.guaranteed_ratios)
    stage("Bounding what any scheduler could do")
    proof = lowest_bound(site, deadline.part(0.25))
    is_open = not (proof and proof.value < 1) and not site.overloaded and not site.lacking_db.any()
    if is_open and not deadline.expired():
        report = stage("Searching for longer")
        if search.run(_LATER_EFFORTS, deadline.part(0.6), report):
            return plan_of(site, search.cells, search.guaranteed_ratios)
    channels = fewest_channels(site, seed, deadline.part(0.45), stage("Trying more channels"))
    stretch = least_stretch(site, seed, deadline.part(0.9), stage("Trying longer periods"))
    advice = Advice(channels, stretch, hurried=deadline.cause is not None)
    return plan_of(site, search.cells, search.guaranteed_ratios, proof, advice)


def check_cells(
    net: Network,
    flows: Flows,
    cells: Cells,
    target: Any = None,
    *,
    links: Any = None,
    free_running: bool = False,
    tries: int | None = None,
    seed: int = 0,
) -> Plan:
    """Return what anyone's slotframe is sure to deliver. The verdict is `met` or `not found`.

    Args:
        net, flows, target, free_running, seed: As in `plan`.
        cells: The slotframe to check, as from `read_cells`.
        links: As in `plan`. Without it, a slotframe that names its channels hops over them, with
            the same powers on each.
        tries: As in `plan`, for a slotframe that has no limits on tries of its own. If clocks run
            free, each node then gets the highest limit that its cells allow, in the result's
            `cells`.

    Returns:
        The slotframe with its verdict and each flow's guaranteed ratio, but no proof and no advice.

    Raises:
        InputError: If the slotframe is for another network or other hopping, lacks the channel
            offsets that hopping needs, or allows more than `tries`.
    """
    of_type("cells", cells, Cells)
    if links is None and cells.channels and averages_channels(net):
        raise InputError("each channel has its own measured powers: give links=read_hopping(...)")
    links = Hopping(cells.channels) if links is None and cells.channels else get_links(links)
    if isinstance(links, Hopping) and links.offsets is None:
        links = replace(links, offsets=cells.stated_offsets())
    site, seed = Site.of(net, flows, target, links, tries=tries), whole_number("seed", seed)
    site.check_fits(cells)
    if flag("free_running", free_running):
        return _check_free_running(_free_running(site), cells)
    if site.flows.sporadic.any():
        return _check_free_running(_free_running(site, _ALARMS), cells)
    try:
        # A slotframe with limits, for flows that `plan` cannot take in step, is free-running.
        if not (cells.tries and site.is_too_long_to_search):
            return plan_of(site, cells, guaranteed_ratios_in_step(site, cells, seed, Deadline()))
    except CycleTooLongError:
        pass
    return _check_free_running(_free_running(site, _LONG_CYCLE), cells)


def _check_free_running(site: FreeRunningSite, cells: Cells) -> Plan:
    """Return the verdict for free-running clocks, choosing limits on tries if there are none."""
    limited = site.with_limits(cells)
    if limited.tries != cells.tries:
        names = site.net.node_ids
        limits = [f"{limit} on {names[node]}" for node, limit in enumerate(limited.tries) if limit]
        note = f"The slotframe gives no limits on tries, so these must be set: {', '.join(limits)}."
        limited = replace(limited, notes=(*cells.notes, note))
    return plan_of(site, limited, guaranteed_ratios_free_running(site, limited))


def _free_running(site: Site, *notes: str) -> FreeRunningSite:
    """Return the same deployment with clocks that run free."""
    return FreeRunningSite(
        site.net, site.flows, site.targets, site.links, site.beacon_slots, site.tries, notes
    )


@contextmanager
def _stages(shown: bool, deadline: Deadline) -> Iterator[_Stage]:
    """Show a progress bar of the time used, if `shown`, and yield a function that begins a stage.

    That function takes the stage's words, and returns another that moves the bar along.
    """
    seconds = deadline.remaining()
    with progress_bar(shown) as bar:
        line = bar.add_task("", total=min(seconds, 1e9))

        def stage(words: str) -> Callable[[], None]:
            """Label the bar with these words, and return a function that moves it to the time used.

            If progress is wanted but no bar can be drawn, the words are printed.
            """
            bar.update(line, description=words)
            if shown and bar.disable:
                say(f"{words}...")
            return lambda: bar.update(
                line, completed=min(seconds, 1e9) - min(deadline.remaining(), 1e9)
            )

        yield stage
