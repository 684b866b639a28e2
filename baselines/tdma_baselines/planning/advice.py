"""The least changes that give a slotframe: more channels, or longer periods."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.search import search_for
from tdma_baselines.planning.site import Site
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import MAX_ENTRIES
from tdma_gym.errors import InputError
from tdma_gym.links.hopping import Hopping, choose_offsets
from tdma_gym.traffic.slotframe import MAX_LENGTH

_FIRST_CHANNEL, _MOST_CHANNELS = 11, 16  # of IEEE 802.15.4 at 2.4 GHz
_MOST_STRETCH = 64
_EFFORTS = (1, 4, 16)


def fewest_channels(
    site: Deployment, seed: int, deadline: Deadline, report: Callable[[], None]
) -> int | None:
    """Return the fewest channels with which a slotframe is found, or None if there are none.

    The offsets are our choice, and each channel is taken to have the network's own powers. It tries
    from 2 channels, or from one more than now if the site's offsets are our choice too. It stops at
    16, at one for each cluster, or at the deadline.
    """

    def works(count: int, limit: Deadline) -> bool:
        """Return whether a brief search meets the targets when hopping over so many channels."""
        hopping = Hopping(tuple(range(_FIRST_CHANNEL, _FIRST_CHANNEL + count)))
        return _is_found(replace(site, links=hopping.sample(site.net, 1)), seed, limit, report)

    links, too_few = site.links, 1
    if links and links.offsets == choose_offsets(site.net, links.channels):
        too_few = len(set(links.channels))
    return _least(works, too_few, min(site.net.clusters, _MOST_CHANNELS), deadline)


def least_stretch(
    site: Deployment, seed: int, deadline: Deadline, report: Callable[[], None]
) -> Fraction | None:
    """Return the least factor on all periods and lives with which a slotframe is found, or None.

    It tries factors up to about `_MOST_STRETCH`, until the deadline.
    """
    unit, longest_unit = _unit_of_stretching(site)

    def works(slots: int, limit: Deadline) -> bool:
        """Return whether a brief search meets the targets with all times scaled by slots / unit."""
        stretched = replace(site, flows=site.flows.stretched(slots / unit))
        return _is_found(stretched, seed, limit, report)

    found = _least(works, math.floor(unit), longest_unit, deadline)
    return found / unit if found else None


def _unit_of_stretching(site: Deployment) -> tuple[Fraction, int]:
    """Return the time that is to be stretched to a whole number of slots, and the most such slots.

    With clocks in step, whole periods must stay whole. Otherwise it is the shortest period.
    """
    if not isinstance(site, Site):
        shortest = Fraction(site.flows.period.min()).limit_denominator()
        return shortest, math.ceil(_MOST_STRETCH * shortest)
    cycle, counts = site.cycle, np.rint(site.cycle / site.flows.period).astype(int).tolist()
    are_whole = all(cycle % count == 0 for count in counts)
    repeats = math.lcm(*counts) if are_whole else max(counts)
    longest_cycle = min(MAX_LENGTH, _MOST_STRETCH * cycle, MAX_ENTRIES // site.net.nodes)
    return Fraction(cycle, repeats), longest_cycle // repeats


def _is_found(site: Deployment, seed: int, deadline: Deadline, report: Callable[[], None]) -> bool:
    """Return whether a brief search finds a slotframe that meets the site's targets.

    It is False with no search if a node fails even alone, a sink is overloaded, or the site is too
    large.
    """
    try:
        if site.lacking_db.any() or site.overloaded:
            return False
        return search_for(site, seed).run(_EFFORTS, deadline, report)
    except InputError:  # the change has made it too large
        return False


def _least(
    works: Callable[[int, Deadline], bool], fails: int, most: int, deadline: Deadline
) -> int | None:
    """Return the least count above `fails` that is seen to work: by doubling, then by halving.

    It tries counts up to `most`, until the deadline, and returns None if none worked.
    """
    found = None
    while fails + 1 < (found or most + 1) and not deadline.expired():
        count = (fails + found) // 2 if found else min(2 * fails, most)
        if works(count, deadline.part(0.25)):
            found = count
        else:
            fails = count
    return found
