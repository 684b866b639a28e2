"""The search for the slopes that make the bound on a fair objective least.

A fair objective is a concave, increasing function of the nodes' delivery ratios x, each of which is
the worth that a node delivers over the worth that it offers. Take a plane above it:
objective(x) ≤ c + λ · x for all x, with a *slope* λ ≥ 0 for each node. Give each packet the worth
w = λ × its fraction of all that its node offers. Then λ · x is the total worth delivered, and
`dual.py` proves that no policy can expect more of that than

    B(f, w) = Σ f[i, t] + Σ_t max Σ_i (p_i (w_i − v[i, t]) − f[i, t]).

An *entry* (i, t) is a packet in one slot of its life. Its *price* f ≥ 0 is what that slot is
charged for sending it, and v is the sum of the packet's prices in later slots. The maximum is over
the choices of a packet or none from each cluster. The inner sum is over the chosen packets, and p
is a packet's success chance beside the others.

So c + B bounds the objective, for any plane and any prices. This file lowers c + B in both at once.
To have a gradient, B is *softened*: each slot's maximum becomes T log Σ exp(· / T), and the
temperature T falls from round to round. That is as if each slot drew its senders by a softmax. The
gradient in a packet's worth is then its expected number of arrivals under those draws.

Only the slopes are returned. The caller works out c again from them, and B with no softening. So
the bound is true however badly this search does.

A plane is chosen by some free numbers, its `logs`. For a named objective they are the logs of its
slopes. For a user's function they are the logs of its weights on some tangents. Any values give a
plane above the objective (see `tangents.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.descent import soft_bound
from tdma_baselines.traffic.bound.pricing import PriceSearch
from tdma_baselines.traffic.bound.tangents import Restricted, planes_above
from tdma_baselines.traffic.lives import items_of_nodes, lives_of
from tdma_baselines.traffic.radios import radios_of
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import Custom
from tdma_gym.traffic.packets import MAX_WORTH

_COOLING = 0.002, 40  # to this temperature, as a fraction of a typical worth, in so many rounds
_OWN_COOLING = 0.005, 80  # for a user's function, whose tangents are found on the way
_FURTHEST = 1.0  # that any of a plane's logs moves in one step

_MEMORY = 6  # steps that L-BFGS remembers
_MOST_BACKTRACKS, _SHORTENING = 12, 0.3  # a step that fails is tried again, so much shorter


def at_slopes(instance: Instance, slopes: Floats) -> Instance:
    """Return the instance reweighted so that its total is Σ slope × delivery ratio, over all nodes.

    It raises `InputError` if a slope is above `MAX_WORTH`.
    """
    net, traffic = instance.net, instance.traffic
    # Each packet's part of all that its node offers.
    fraction = instance.worth / np.where(instance.offered > 0, instance.offered, 1)[traffic.node]
    if slopes.max() > MAX_WORTH:
        raise InputError(f"the objective's gradient reaches {slopes.max():.3g}: scale it down")
    # With nodes of weight 1, a packet's worth is just its new weight. The rates, which forecast
    # hidden packets, would describe the old worths.
    weighted = traffic.replace(weight=fraction * slopes[traffic.node], rates=None)
    return Instance(net.replace(weights=np.ones(net.nodes)), weighted, links=instance.links)


def best_slopes(instance: Instance, deadline: Deadline) -> Floats:
    """Return each node's slope in a plane above the fair objective that makes the bound low.

    The search ends at the deadline, if not before. A node that offers nothing gets 0.
    """
    objective = Restricted(instance)  # to the nodes that offer something
    search = _SlopeSearch(instance, objective)
    cold, rounds = _OWN_COOLING if isinstance(instance.objective, Custom) else _COOLING
    search.settle(deadline, cold, rounds)  # calls `descend` once in each round
    return objective.for_all(search.slopes())


class _SlopeSearch(PriceSearch):
    """A `PriceSearch` whose descents move the slopes too, and with them the packets' worths.

    A packet is worth its node's slope times its fraction. Only the nodes that offer something are
    numbered here.

    Attributes:
        planes: The planes above the objective, and the `logs` of the present one.
        nodes: How many nodes offer something.
        node: Each entry's node.
        fraction: For each entry, its packet's part of all that its node offers.
        last_entries: The last entry of each packet.
        ratios: Each node's delivery ratio, where the softened bound was last worked out. The slots
            draw independently and may send a packet twice, so a ratio can exceed 1.
        scale: A typical packet's worth, as in `PriceSearch`.
    """

    def __init__(self, instance: Instance, objective: Restricted) -> None:
        """Choose a first plane above the objective, and weight the packets by its slopes."""
        self.planes, self.nodes = planes_above(objective), objective.nodes

        # `lives` lists the entries, which do not depend on links. At slopes of 1, a worth is just
        # the packet's fraction. `radios` has each slot's success chances, under any links.
        counted = Instance(instance.net, instance.traffic.subset(instance.worth > 0))
        lives = lives_of(at_slopes(counted, np.ones(instance.net.nodes)))
        self.fraction = lives.worth.copy()
        radios = radios_of(instance, lives)

        # An entry names its sender as an *item*, which numbers the nodes and silences by cluster.
        offers_something = objective.counts
        node_of_item = np.zeros(len(radios.now.alone), int)
        node_of_item[items_of_nodes(instance.net)[offers_something]] = np.arange(self.nodes)
        self.node = node_of_item[lives.item]

        no_later_entry = len(lives.later)  # `later` has each entry's successor, or else this
        self.last_entries = np.flatnonzero(lives.later == no_later_entry)
        self.ratios = np.full(self.nodes, 0.5)  # a first guess
        lives.worth[:] = self.fraction * self.slopes()[self.node]
        super().__init__(radios, lives)

    def descend(self, temperature: float, steps: int, tries: int) -> None:
        """Lower the softened bound in the prices and the slopes together, by L-BFGS.

        It may first add the objective's tangent near the present ratios to the planes. The worths,
        delivery ratios and `scale` follow the new slopes.
        """
        self.planes.learn(self.ratios.clip(0, 1))
        bound = _SoftFairBound(self, temperature)
        limits = _DescentLimits(
            price_count=len(self.prices),
            furthest=_FURTHEST * bound.stretch,
            steps=steps,
            tries=tries,
        )
        best = _minimise(bound, bound.first_point(), temperature, limits)
        bound(best)  # leaves the prices, the worths and the delivery ratios at that point
        self.planes.logs = bound.logs_at(best)
        self.scale = self.typical_worth()

    def slopes(self) -> Floats:
        """Return the slopes of the present plane, for the nodes that offer something."""
        return self.planes.at(self.planes.logs)[0]


class _SoftFairBound:
    """The function that one descent lowers: c + the softened bound at the worths λ × fraction.

    A *point* lists a number u for each price, and then the plane's logs times `stretch`. With λ the
    slope of an entry's node and λ₀ that slope when the descent began, the entry's price is

        f = u × (λ + ε) / (λ₀ + ε).

    So u is the price at first, and prices grow with their slopes. The small ε is the slope at
    which a typical packet is worth the temperature. Far under it, the temperature sets the prices.

    Let g be the softened bound's gradient in f, and x a node's delivery ratio. Then the gradient

        in u is  g × (λ + ε) / (λ₀ + ε),
        in λ is  x + Σ g f / (λ + ε), over the node's entries.

    The first term in λ comes through the node's worths, and the second through the prices that
    follow. The plane turns that into a gradient in its logs, and adds that of c.
    """

    def __init__(self, search: _SlopeSearch, temperature: float) -> None:
        """Note the search's present slopes, relative to which the prices will be scaled."""
        self._search, self._temperature = search, temperature
        self._epsilon = temperature / search.fraction[search.last_entries].mean()
        self._first_unit = (search.slopes() + self._epsilon)[search.node]  # λ₀ + ε of each entry
        # `soft_bound` fills these, for each entry: w − v; its packet's expected arrivals up to the
        # end of its slot; and g.
        self._gains, self._arrived, self._in_prices = np.empty((3, len(search.prices)))
        # One log moves all the packets of a node. In this unit, it gives the bound about as much
        # curvature as one price does.
        self.stretch = np.sqrt(len(search.last_entries) / search.nodes) * search.scale

    def first_point(self) -> Floats:
        """Return where a descent starts: the search's prices, then its plane's logs × `stretch`.

        The logs are the numbers that choose the plane. Call it before any call has moved the
        prices.
        """
        return np.concatenate([self._search.prices, self._search.planes.logs * self.stretch])

    def logs_at(self, point: Floats) -> Floats:
        """Return the numbers that choose a plane: those after the prices, over `stretch`."""
        return point[len(self._search.prices) :] / self.stretch

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the softened bound on the fair objective at a point, and its gradient there.

        A point lists the scaled prices, and then the numbers that choose a plane. The search's
        prices, worths and delivery ratios are overwritten with those of that point.
        """
        search, logs = self._search, self.logs_at(point)
        slopes, intercept = search.planes.at(logs)
        unit = slopes + self._epsilon
        growth = unit[search.node] / self._first_unit
        search.prices[:] = point[: len(search.prices)] * growth
        search.lives.worth[:] = search.fraction * slopes[search.node]

        value = self._soft_bound()
        self._update_ratios()

        through_prices = np.bincount(search.node, self._in_prices * search.prices, search.nodes)
        in_slopes = search.ratios + through_prices / unit
        in_logs = search.planes.gradient(logs, in_slopes)
        gradient = np.concatenate([self._in_prices * growth, in_logs / self.stretch])
        return value + intercept, gradient

    def _soft_bound(self) -> float:
        """Return the softened bound at the search's prices, and keep its gradient and arrivals."""
        search = self._search
        return soft_bound(
            search.pool,
            search.lives,
            search.alone,
            search.prices,
            self._temperature,
            self._gains,
            self._arrived,
            self._in_prices,
        )

    def _update_ratios(self) -> None:
        """Set the search's delivery ratios from the arrivals of the last softened bound."""
        search, last = self._search, self._search.last_entries
        by_packet = self._arrived[last] * search.fraction[last]
        search.ratios[:] = np.bincount(search.node[last], by_packet, search.nodes)


class _DescentLimits(NamedTuple):
    """Where a descent may go, and for how long."""

    price_count: int  # so many coordinates come first, and stay at or above zero
    furthest: float  # that any other coordinate moves in one step
    steps: int
    tries: int  # of the function; once they are spent, a step is no longer shortened


class _PastStep(NamedTuple):
    """A step that L-BFGS remembers."""

    move: Floats  # of the point
    change: Floats  # of the gradient
    curvature: float  # move · change


def _minimise(
    function: Callable[[Floats], tuple[float, Floats]],
    point: Floats,
    first_step: float,
    limits: _DescentLimits,
) -> Floats:
    """Descend from `point` by L-BFGS on a function that gives its gradient too. Return the end.

    In the first step no price rises by more than `first_step`. This is the method of `descent.py`,
    for a function in Python. SciPy's takes longer to set up its limits than a descent takes here.
    """
    price_count, tries = limits.price_count, limits.tries
    value, gradient = function(point)
    lowest = np.where(np.arange(len(point)) < price_count, 0.0, -np.inf)
    scale = first_step / max(-gradient[:price_count].min(), 1)  # from a gradient to a step
    memory: list[_PastStep] = []
    for _ in range(limits.steps):
        # A price stays at zero while its gradient would push it below.
        is_free = (point > lowest) | (gradient <= 0)
        direction = _corrected(-gradient * is_free, memory, scale) * is_free

        length = limits.furthest / max(abs(direction[price_count:]).max(), limits.furthest)
        for _ in range(_MOST_BACKTRACKS):
            trial = np.maximum(point + length * direction, lowest)
            trial_value, trial_gradient = function(trial)
            tries -= 1
            if trial_value < value or tries <= 0:
                break
            length *= _SHORTENING
        if not trial_value < value:
            break

        move = trial - point
        change = (trial_gradient - gradient) * (move != 0)  # only what moved shows any curvature
        point, value, gradient = trial, trial_value, trial_gradient
        curvature = move @ change
        if curvature > 0:
            memory = [*memory[1 - _MEMORY :], _PastStep(move, change, curvature)]
            scale = curvature / (change @ change)
    return point


def _corrected(direction: Floats, memory: list[_PastStep], scale: float) -> Floats:
    """Multiply a direction, in place, by the inverse curvature that the past steps suggest.

    This is the two-loop recursion of L-BFGS. With no past step, it multiplies by `scale`.
    """
    coefficients = []
    for move, change, curvature in reversed(memory):
        coefficients.append(move @ direction / curvature)
        direction -= coefficients[-1] * change
    direction *= scale
    for move, change, curvature in memory:
        direction += (coefficients.pop() - change @ direction / curvature) * move
    return direction
