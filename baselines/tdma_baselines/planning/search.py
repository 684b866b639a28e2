"""The searches for a slotframe that meets every target: one for each kind of site."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.free_running import FreeRunningSite, guaranteed_ratios_free_running
from tdma_baselines.planning.in_step import guaranteed_ratios_in_step
from tdma_baselines.planning.lengths import lengths_to_try
from tdma_baselines.planning.site import Site
from tdma_baselines.planning.window_annealing import WEIGHT_IF_HOPELESS, WindowAnnealer
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import cycle_of, cycle_powers
from tdma_baselines.traffic.cycles.guarantee_search import Costs, GuaranteeSearch, cost_of_shortfall
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.slotframe import Cells

_MOVES_FOR_A_CELL = 200  # at an effort of 1
_ROUNDS = 4  # at most, at each effort
_MARGIN, _MARGIN_IF_SIMULATED = 1e-4, 0.2  # in the log of a loss
_LENGTHS_KEPT = 3  # for more effort, of those that the least effort tried
_LEAST_EFFORT = 1
_STRIDE = 3  # lengths, which about double the slotframe
_FEW_FLOWS = 10  # with a fifth of all flows, the most that fall short where insisting is worth it


class SlotframeSearch:
    """Keeps the best slotframe that has been found so far.

    Attributes:
        cells: That slotframe.
        guaranteed_ratios: What each flow is sure of with it.
    """

    cells: Cells
    guaranteed_ratios: Floats

    def __init__(self, site: Deployment) -> None:
        """Keep the flows' targets. No slotframe has been found yet."""
        self._targets, self._least_cost = site.flow_targets, math.inf

    @property
    def met(self) -> bool:
        """Whether the best slotframe so far guarantees every flow its target."""
        return bool((self.guaranteed_ratios >= self._targets).all())

    def run(self, efforts: Iterable[int], deadline: Deadline, report: Callable[[], None]) -> bool:
        """Search with each effort in turn, and return whether the targets are met.

        It ends as soon as they are, or when time is up. It calls `report` now and then.
        """
        raise NotImplementedError

    def _keep_if_best(self, cells: Cells, guaranteed_ratios: Floats, strictness: Floats) -> Floats:
        """Keep a slotframe if it is the best yet, and return each flow's shortfall, in log loss.

        A shortfall is the log of a flow's loss over what its target allows, or 0 if that is met.
        The best slotframe is the one whose shortfalls cost least, weighted by `strictness`.
        """
        loss = 1 - guaranteed_ratios
        shortfall = np.log(np.maximum(loss / (1 - self._targets), 1))
        cost = sum(map(cost_of_shortfall, shortfall, loss, strictness))
        if cost < self._least_cost:
            self._least_cost, self.cells, self.guaranteed_ratios = cost, cells, guaranteed_ratios
        return shortfall


def search_for(site: Deployment, seed: int) -> SlotframeSearch:
    """Return the search that suits a site."""
    if isinstance(site, FreeRunningSite):
        return _FreeRunningSearch(site, seed)
    assert isinstance(site, Site)
    return _InStepSearch(site, seed)


class _InStepSearch(SlotframeSearch):
    """Anneals a slotframe that is as long as the flows' cycle."""

    def __init__(self, site: Site, seed: int) -> None:
        """Set up an annealer on one cycle of the flows, with a goal a little beyond each target.

        It raises `CycleTooLongError` if that cycle is too long to search.
        """
        super().__init__(site)
        self._site, self._seed = site, seed
        node = site.flows.node
        # The annealer has a group for each node, which is its first flow, and then the others.
        is_first = np.isin(np.arange(len(node)), np.unique(node, return_index=True)[1])
        self._group = np.where(is_first, node, site.net.nodes + np.cumsum(~is_first) - 1)
        cycle = cycle_of(site.net, site.cycle, site.packets, group=self._group[site.flow_of_packet])
        self._groups = cycle.groups

        margin = np.where(site.overlapping[node], _MARGIN_IF_SIMULATED, _MARGIN)
        goal = np.log1p(-site.flow_targets) - margin
        # One cell changes the loss of a flow with many packets but little, so that counts for more.
        packets = np.bincount(site.flow_of_packet)
        self._strictness: Floats = (
            np.where(site.lacking_db[node] > 0, WEIGHT_IF_HOPELESS, 1.0) * packets
        )
        no_prices = np.zeros(cycle.groups)
        costs = Costs(no_prices, self._by_group(self._strictness), self._by_group(goal))
        channel = cycle_powers(site.net, site.links, site.cycle)
        self._annealer = GuaranteeSearch(cycle, channel, costs, site.beacon_slots, seed, site.tries)

    def run(self, efforts: Iterable[int], deadline: Deadline, report: Callable[[], None]) -> bool:
        """Anneal with each effort in turn, keep the best, and return whether the targets are met.

        An effort multiplies the number of moves. It ends as soon as every target is met, or when
        time is up, and calls `report` now and then.
        """
        site, annealer = self._site, self._annealer
        cells = min(site.cells_needed.sum() + site.net.nodes, 10**6)
        for effort in efforts:
            moves = int(effort * _MOVES_FOR_A_CELL * cells)
            for _ in range(_ROUNDS):
                annealer.anneal(moves, deadline.part(0.9), report)
                if site.lacking_db.any():
                    annealer.descend(moves // 4, deadline.part(0.5))
                shortfall = self._finish_and_check(deadline)
                if self.met or deadline.expired():
                    return self.met
                # The search only guesses which packet a queue sends, so simulation corrects it.
                lowering = (shortfall + _MARGIN_IF_SIMULATED) * (shortfall > 0)
                if not annealer.tighten(self._by_group(lowering)):
                    break
            if not site.lacking_db.any() and annealer.insist(moves, deadline.part(0.9)):
                self._finish_and_check(deadline)
                if self.met:
                    return True
        return False

    def _finish_and_check(self, deadline: Deadline) -> Floats:
        """Tidy the annealer's slotframe, keep it if best, and return each flow's shortfall.

        To tidy is to drop needless cells, and to give one to each packet that has none, where that
        costs nothing. A shortfall is the log of a flow's loss over what its target allows, or 0.
        """
        self._annealer.prune()
        self._annealer.serve_every_packet()
        cells = self._site.cells(self._annealer.slotframe)
        guaranteed_ratios = guaranteed_ratios_in_step(self._site, cells, self._seed, deadline)
        return self._keep_if_best(cells, guaranteed_ratios, self._strictness)

    def _by_group(self, by_flow: Floats) -> Floats:
        """Return the flows' values in the annealer's order, with 0 for a node that has no flow.

        That order has each node's first flow at the node's number, and then all further flows.
        """
        values = np.zeros(self._groups)
        values[self._group] = by_flow
        return values


class _FreeRunningSearch(SlotframeSearch):
    """Anneals slotframes of several lengths, and takes the shortest that meets the targets.

    It first climbs through the lengths in long strides, since a short slotframe may be out of reach
    on a large site. Then it tries those between, and at last presses on with the best few.
    """

    def __init__(self, site: FreeRunningSite, seed: int) -> None:
        """List the slotframe lengths to try, and give little weight to nodes that fail alone."""
        super().__init__(site)
        self._site, self._seed = site, seed
        self._preferred, others = lengths_to_try(site)
        # A later run goes on where the last one ran out of time.
        self._untried = _in_strides(self._preferred) + _in_strides(others)
        self._costs: dict[int, float] = {}  # of each length, after annealing
        is_hopeless = site.lacking_db[site.flows.node] > 0
        self._strictness = np.where(is_hopeless, WEIGHT_IF_HOPELESS, 1.0)

    def run(self, efforts: Iterable[int], deadline: Deadline, report: Callable[[], None]) -> bool:
        """Anneal slotframes of several lengths, and return whether one meets every target.

        Each untried length gets the least effort, and a success there is followed by a try at
        shorter ones. Otherwise the best few get each greater effort in turn. It ends once the
        targets are met or time is up, and calls `report` now and then.
        """
        while self._untried:
            length = self._untried.pop(0)
            self._costs[length] = self._anneal(length, _LEAST_EFFORT, deadline, report)
            if self.met:
                self._shorten(deadline, report)
                return True
            if deadline.expired():
                return False
        most_promising = sorted(sorted(self._costs, key=self._costs.__getitem__)[:_LENGTHS_KEPT])
        for effort in efforts:
            for length in most_promising if effort > _LEAST_EFFORT else ():
                self._anneal(length, effort, deadline, report)
                if self.met or deadline.expired():
                    return self.met
        return False

    def _shorten(self, deadline: Deadline, report: Callable[[], None]) -> None:
        """Anneal up to two untried lengths just under the best slotframe's, while time is left."""
        skipped = [
            one for one in self._preferred if one in self._untried and one < self.cells.length
        ]
        for length in reversed(skipped[1 - _STRIDE :]):
            if not deadline.expired():
                self._anneal(length, _LEAST_EFFORT, deadline, report)

    def _anneal(
        self, length: int, effort: int, deadline: Deadline, report: Callable[[], None]
    ) -> float:
        """Anneal a new slotframe of this length, and return the cost that annealing ends with.

        If only a few flows fall short, it then presses on for those. The slotframe is kept if it is
        the best yet.
        """
        site = self._site
        cells = site.cells_needed.sum() * length / site.slots_counted + site.net.nodes
        moves = int(effort * _MOVES_FOR_A_CELL * min(cells, length * site.net.clusters))
        annealer = WindowAnnealer(site, length, seed=[self._seed, length, effort])
        annealer.anneal(moves, deadline.part(0.5), report)
        cost = annealer.cost
        short = self._check(annealer.pruned_slotframe())
        if 0 < short <= _FEW_FLOWS + len(site.flows.node) // 5 and not site.lacking_db.any():
            annealer.insist(moves, deadline.part(0.5))
            self._check(annealer.pruned_slotframe())
        return cost

    def _check(self, table: Ints) -> int:
        """Keep a slotframe if it is the best yet, and return how many flows fall short in it.

        Of two that meet the targets, the new one wins unless its busiest sink has more cells.
        """
        cells = self._site.cells(table)
        guaranteed_ratios = guaranteed_ratios_free_running(self._site, cells)
        short = np.count_nonzero(guaranteed_ratios < self._targets)
        if not short and self._least_cost == 0 and _most_cells(cells) <= _most_cells(self.cells):
            # Of two slotframes that meet the targets, this one is shorter, so it must be kept.
            self._least_cost = math.inf
        self._keep_if_best(cells, guaranteed_ratios, self._strictness)
        return int(short)


def _in_strides(lengths: list[int]) -> list[int]:
    """Return every third length, and then those between."""
    return lengths[::_STRIDE] + [one for index, one in enumerate(lengths) if index % _STRIDE]


def _most_cells(cells: Cells) -> int:
    """Return how many cells the busiest sink has."""
    return int(np.bincount(cells.listed()[1]).max())
