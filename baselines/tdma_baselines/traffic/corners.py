"""Steering by a user's objective that has corners, such as the least of the delivery ratios.

`debt` and `priced` weigh each node by the objective's gradient. Beside a corner that gradient is 0
for most nodes, so those would never send. We then take its mean over the delivery ratios with which
the episode may still end, which is the gradient of a smoothed objective.
"""

import numpy as np

from tdma_gym.envs.lag import NodeProgress
from tdma_gym.networks.network import nodes_by_cluster
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Custom, Objective

_SEGMENTS = 8  # along which a corner is looked for
_HALVINGS = 10  # of a segment, which leave about a thousandth of its length
_LEAST_RATIO_PROBED = 0.2  # since a smooth function may curve as sharply as a corner near 0
_JUMP = 0.2  # of the gradient's largest entry: a change across a corner is more than this
_NOTHING = 1e-6  # of the gradient's largest entry

# These were chosen on freshly drawn `near` networks. The scores change little round them.
_ENDINGS = 64  # over which the gradient is averaged
_NOISE = 0.2  # the standard deviation of an ending's ratios, in units of their spread by chance
_EVEN_PART = 0.1  # of all weight, which the nodes get alike, so that none wastes a free slot


def has_corners(instance: Instance) -> bool:
    """Return whether the objective is a user's, whose gradient is seen to jump or to vanish."""
    if not isinstance(instance.objective, Custom):
        return False
    rng = np.random.default_rng(0)
    segments = rng.uniform(_LEAST_RATIO_PROBED, 1, (_SEGMENTS, 2, instance.net.nodes))
    segments[..., instance.offered == 0] = np.nan
    if _drops_a_node(instance.objective, segments[:, 0]):
        return True
    return any(_crosses_a_corner(instance.objective, *ends) for ends in segments)


def _drops_a_node(objective: Objective, points: Floats) -> bool:
    """Return whether some node's gradient vanishes at one of these rows of delivery ratios.

    Only nodes whose gradient is positive somewhere at a hundredth of those ratios are looked at.
    """
    counts_when_low = (objective.gradient(points / 100) > 0).any(axis=0)
    gradients = objective.gradient(points)
    vanishes = gradients <= _NOTHING * gradients.max(axis=1, keepdims=True)
    return bool((vanishes & counts_when_low).any())


def _crosses_a_corner(objective: Objective, start: Floats, end: Floats) -> bool:
    """Return whether the gradient jumps somewhere between two lists of delivery ratios.

    It halves the segment again and again, and keeps the half in which the gradient changes more.
    """
    at_start, at_end = objective.gradient(start), objective.gradient(end)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        at_middle = objective.gradient(middle)
        if abs(at_middle - at_start).max() > abs(at_end - at_middle).max():
            end, at_end = middle, at_middle
        else:
            start, at_start = middle, at_middle
    return bool(abs(at_end - at_start).max() > _JUMP * max(at_start.max(), at_end.max()))


class SmoothedGradient:
    """Replaces the gradient in an observation's `progress` by its mean over possible endings.

    Of the traffic it knows only which nodes offer any, and the observed gradient shows that too.
    """

    def __init__(self, instance: Instance) -> None:
        """Note which nodes offer traffic, and draw the fixed noise by which final ratios vary."""
        assert instance.objective is not None
        self._objective, self._counted = instance.objective, instance.offered > 0
        node_of_place = nodes_by_cluster(instance.net).ravel()
        self._places = np.argsort(node_of_place)[-instance.net.nodes :]  # each node's row
        # The same draws serve every slot, so that a scheduler keeps no state. Every node gets the
        # same values in an order of its own, so that the draws favour none.
        rng = np.random.default_rng(0)
        values = rng.logistic(scale=np.sqrt(3) / np.pi, size=_ENDINGS)  # of variance 1
        by_node = np.tile(values, (instance.net.nodes, 1))
        self._draws = rng.permuted(by_node, axis=1).T  # (endings, nodes)

    def __call__(self, progress: NodeProgress) -> NodeProgress:
        """Return a copy of `progress` whose `slope` is the objective's gradient, smoothed.

        It is averaged over delivery ratios with which the episode may end, scaled to add up to 1,
        and mixed with a small even part for all nodes that offer traffic.
        """
        expected, spread = self._final_ratios(progress)
        endings = (expected + _NOISE * spread * self._draws).clip(1e-3, 1)
        gradient = self._objective.gradient(np.where(self._counted, endings, np.nan)).mean(axis=0)
        evenly = self._counted / self._counted.sum()
        slope = np.zeros_like(progress.slope)
        slope[self._places] = (1 - _EVEN_PART) * gradient / (gradient.sum() or 1)
        slope[self._places] += _EVEN_PART * evenly
        return progress._replace(slope=slope)

    def _final_ratios(self, progress: NodeProgress) -> tuple[Floats, Floats]:
        """Return each node's final delivery ratio if it keeps the common pace, and its spread."""
        delivered = progress.delivered[self._places]
        due = delivered + progress.missed[self._places]
        pace = (delivered.sum() + 0.5) / (due.sum() + 0.6)  # about 0.8 until much is due
        one_packet = 1 / np.maximum(progress.packets[self._places], 1)
        still_to_come = np.maximum(1 - due, 0)
        # Chance moves a ratio by about the root of the packets left, times one packet's fraction.
        spread = np.sqrt(still_to_come * one_packet) + one_packet
        return delivered + still_to_come * pace, spread
