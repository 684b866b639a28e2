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
_UNHEARD_COST_DB = 1000.0  # far above the loss of any link that was heard


class MeasuredDelivery(NamedTuple):
    """The delivery ratio that a file gives for one link."""

    ratio: float
    sent: float  # the packets behind the ratio
    gain: float  # the factor from the transmit power of the measurement to that of the network


@dataclass
class Survey:
    """Radios, with either their positions or the power heard between them.

    Attributes:
        ids: Each radio's id. Elsewhere, a radio is its index in this list.
        positions: (radios, 2 or 3) in metres, or None if the powers are measured.
        heard: For each receiver, the senders that it heard and their mean power in mW.
        sinks: The radios that the file marks as sinks.
        labels: The name of each radio's cluster, which is empty where the file leaves it open.
        rows: Each radio's row in the file, where `labels` is set.
        notes: What was assumed, dropped or changed in reading the file.
        delivery: The measured delivery ratios, by the ids of a link's sender and receiver.
        counts_packets: Whether the file gives the number of packets behind those ratios.
        parents: By the title of each column of parents or next hops, pairs of a radio's id and
            its cell in that column.
    """

    ids: list[str]
    positions: Floats | None = None
    heard: dict[int, tuple[Ints, Floats]] = field(default_factory=dict)
    sinks: list[int] = field(default_factory=list)
    labels: list[str] | None = None
    rows: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    delivery: dict[tuple[str, str], MeasuredDelivery] = field(default_factory=dict)
    counts_packets: bool = False
    parents: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    def snr(self, receivers: Ints, budget: LinkBudget) -> Floats:
        """Return each radio's linear SNR at each of these receivers; 0 if it was never heard."""
        if self.positions is not None:
            return budget.path_loss()(distances(self.positions, self.positions[receivers]))
        power = np.zeros((len(self.ids), len(receivers)))
        for column, receiver in enumerate(receivers):
            if receiver in self.heard:
                senders, milliwatts = self.heard[receiver]
                power[senders, column] = milliwatts
        return power / 10 ** (budget.noise_dbm / 10)

    def cost(self, receivers: Ints) -> Floats:
        """Return how far each radio is from each receiver, as (radios, receivers), for clustering.

        That is squared metres, or else minus the power in dBm: 1000 if unheard, and 0 to itself.
        """
        if self.positions is not None:
            return distances(self.positions, self.positions[receivers]) ** 2
        power = self.snr(receivers, LinkBudget(noise_dbm=0))
        cost = np.where(power > 0, -10 * np.log10(np.maximum(power, 1e-30)), _UNHEARD_COST_DB)
        cost[receivers, np.arange(len(receivers))] = 0
        return cost


def likeness(name: str) -> str:
    """Return a key that is the same for two spellings of what may be one id, like N1 and n1."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")


def natural_key(name: str) -> list[tuple[int, str]]:
    """Return a sort key that puts n2 before n10."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def check_not_a_summary(name: str, row: int) -> None:
    """Raise `InputError` if a row's id is a word such as "Total", which names no radio."""
    if name.lower().rstrip(":") in _SUMMARIES:
        raise InputError(
            f"row {row}: {name!r} looks like a summary, not a node; remove or rename it"
        )
