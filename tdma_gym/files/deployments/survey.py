"""What a table says about a deployment, before sinks and clusters are settled."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.networks.propagation import LinkBudget, distances
from tdma_gym.support.arrays import Floats, Ints

_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


class MeasuredDelivery(NamedTuple):
    """The share of its packets that one link delivered, by the file."""

    ratio: float
    sent: float  # the packets behind the ratio
    gain: float  # the factor from the transmit power of the measurement to that of the network


@dataclass
class Survey:
    """Radios, with either their positions or the power heard between them."""

    ids: list[str]
    positions: Floats | None = None
    # For each receiver: the senders heard, and their mean power in mW.
    heard: dict[int, tuple[Ints, Floats]] = field(default_factory=dict)
    sinks: list[int] = field(default_factory=list)
    labels: list[str] | None = None  # each radio's cluster; empty where the file leaves it open
    rows: list[int] = field(default_factory=list)  # of the file, where `labels` is set
    notes: list[str] = field(default_factory=list)
    # By the ids of a link's sender and receiver.
    delivery: dict[tuple[str, str], MeasuredDelivery] = field(default_factory=dict)
    counts_packets: bool = False  # whether the file gives the packets behind its ratios
    # For the title of each column of parents or next hops: a radio's id, and that column's cell.
    parents: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    def snr(self, receivers: Ints, budget: LinkBudget) -> Floats:
        """(radios, receivers), linear; zero on a link that was never heard."""
        if self.positions is not None:
            return budget.path_loss()(distances(self.positions, self.positions[receivers]))
        power = np.zeros((len(self.ids), len(receivers)))
        for column, receiver in enumerate(receivers):
            if receiver in self.heard:
                senders, milliwatts = self.heard[receiver]
                power[senders, column] = milliwatts
        return power / 10 ** (budget.noise_dbm / 10)

    def cost(self, receivers: Ints) -> Floats:
        """(radios, receivers): what clustering minimises. Squared metres, or dB of loss."""
        if self.positions is not None:
            return distances(self.positions, self.positions[receivers]) ** 2
        power = self.snr(receivers, LinkBudget(noise_dbm=0))
        cost = np.where(power > 0, -10 * np.log10(np.maximum(power, 1e-30)), 1000.0)
        cost[receivers, np.arange(len(receivers))] = 0
        return cost


def likeness(name: str) -> str:
    """The same for two spellings of what may be one id."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")


def natural_key(name: str) -> list[tuple[int, str]]:
    """A sort key that puts n2 before n10."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def check_not_a_summary(name: str, row: int) -> None:
    if name.lower().rstrip(":") in _SUMMARIES:
        raise InputError(
            f"row {row}: {name!r} looks like a summary, not a node; remove or rename it"
        )
