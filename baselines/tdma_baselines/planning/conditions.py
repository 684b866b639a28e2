"""What a verdict rests on, in words: the radio that it needs, and what may make it doubtful."""

import numpy as np

from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.free_running import FreeRunningSite
from tdma_baselines.planning.shares import RISK, packet_tries
from tdma_baselines.planning.site import Site
from tdma_gym.cells import Cells
from tdma_gym.files.deployments.doubts import doubts_about
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.network import SILENCE
from tdma_gym.support.caller import option

_USUAL_CELLS_HELD = 32  # by a device with Contiki-NG's default settings


def table_in_words(site: Deployment, cells: Cells) -> str:
    """Return the table's size and channels, and the most cells that one device must hold."""
    links, at_sinks = site.links, (cells.table != SILENCE).sum(axis=0)
    on = f"hopping over {', '.join(map(str, links.channels))}" if links else "on one channel"
    return (
        f"The table has {counted(at_sinks.sum(), 'cell')} in {counted(cells.length, 'slot')}, "
        f"{on}. Sink {site.net.sink_ids[at_sinks.argmax()]} holds {at_sinks.max():,}, the most of "
        "any device."
    )


def conditions(site: Deployment, cells: Cells) -> list[str]:
    """Return the lines that say what the radios must do, and all that qualifies the verdict."""
    if isinstance(site, FreeRunningSite):
        radio = _on_a_plain_radio(cells)
    else:
        assert isinstance(site, Site)
        radio = _in_step(site, cells)
    lines = [*site.notes, *radio, *cells.notes, *_on_hopping(site, cells), *warnings_on(site)]
    if (cells.table != SILENCE).sum(axis=0).max() + site.beacon_slots > _USUAL_CELLS_HELD:
        lines.append(
            f"Check that a sink can hold so many cells: Contiki-NG holds {_USUAL_CELLS_HELD} by "
            "default, its beacons' among them."
        )
    return lines


def warnings_on(site: Deployment) -> list[str]:
    """Return the warnings that the network's file says otherwise than the model."""
    lines = [f"Warning: {doubt}" for doubt in doubts_about(site.net, site.links)]
    if site.is_averaged:
        one = option("channel", python="read_network a channel=")
        several = option("hopping", python="links=read_hopping(...)")
        lines.append(
            "Warning: this is for the mean of the trace's channels, which no radio has. "
            f"Give {one} or {several}."
        )
    return lines


def _on_a_plain_radio(cells: Cells) -> list[str]:
    limits = [limit for limit in cells.tries if limit]
    fewest, most = min(limits, default=0), max(limits, default=0)
    span = str(most) if fewest == most else f"from {fewest} to {most}"
    return [
        "Clocks may run free, and queues may be first in, first out. Each node must give up a "
        f"packet at its own limit on tries, which is {span} here: see the table's tries."
    ]


def _in_step(site: Site, cells: Cells) -> list[str]:
    tries = packet_tries(site, cells).cells
    most = int(tries.max())
    allowed = "once" if most == 1 else f"{most:,} times"
    lines = [
        "This holds only if the nodes' clocks are in step with the table, if late packets are "
        "dropped and the most urgent is sent first, and if the limit on tries lets a packet be "
        f"sent {allowed}. A stock TSCH stack does not work like that. To plan for such a stack, "
        f"give {option('free_running', True)}."
    ]
    if not tries.all():
        nodes = np.unique(site.packets.node[(tries == 0).any(axis=0)])
        names = [site.net.node_ids[node] for node in nodes]
        lines.append(
            f"{np.count_nonzero(tries == 0):,} of every {counted(tries.size, 'packet')} have no "
            f"cell, and are never sent. They are from {some(names)}."
        )
    if site.overlapping.any():
        simulated = [site.net.node_ids[node] for node in np.flatnonzero(site.overlapping)]
        lines.append(
            f"Simulated, since their packets' lives overlap: {some(simulated)}. Each figure is a "
            f"lower end that holds with {1 - RISK:.1%} confidence."
        )
    return lines


def _on_hopping(site: Deployment, cells: Cells) -> list[str]:
    links, lines = site.links, []
    if links is None:
        return []
    if not cells.offsets:
        listed = ", ".join(map(str, links.offsets))
        lines.append(f"The table gives no channel offsets, so the links' were used: {listed}.")
    # Each turn of the table moves a cell on in the sequence by a multiple of this step.
    step = np.gcd(cells.length, len(links.channels))
    slot, cluster, _ = cells.listed()
    starts = np.unique((slot + np.array(links.offsets)[cluster]) % step)
    channels = len(set(links.channels))
    visited = min((len(set(links.channels[start::step])) for start in starts), default=channels)
    if visited < channels:
        lines.append(
            "The table's length shares a factor with the sequence's, so a cell may visit only "
            f"{visited} of the {channels} channels."
        )
    return lines
