"""`priced`: MaxWeight on w − v, a packet's worth less what it would still be worth if it waited.

With announced traffic the prices are found again in every slot, for the packets held and those
soon to come. With hidden traffic, or when that would take too long, `StandingPrices` stand in.

With a fair objective, each node's worths are first weighted by its lag.

Prices use each slot's table, where links are announced. Where only their law is known, they are the
mean over some futures that are drawn from it. Otherwise the table that is shown is taken to last.

What `priced` expects of the tables from now on, from what is known of hidden links' law.

A link's *shift* is the log of its power over the network's own. Under a `DriftParameters`, a shift that was x
a delay ago is now normal, with the mean ρ x and the variance σ² (1 − ρ²), where ρ is the
correlation over that delay.
"""

import functools
import math
from typing import Any

import numpy as np

from tdma_baselines.search.deadline import clock
from tdma_baselines.traffic.bound.pricing import PriceSearch
from tdma_baselines.traffic.lives import items_of_nodes, list_lives
from tdma_baselines.traffic.radios import SlotRadios, SnrMatrices, changing_radios, steady_radios
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Queues
from tdma_baselines.traffic.schedulers.max_weight import MaxWeight
from tdma_baselines.traffic.schedulers.standing import StandingPrices
from tdma_gym.envs.shown import linear_power
from tdma_gym.envs.traffic.record import has_long_pauses
from tdma_gym.links.matrices import DriftParameters
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.packets import Traffic

_FUTURES = 4  # in pairs that mirror each other; twice as many gain little
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Forecast:
    """`usual` is the network's own table."""

    def __init__(self, usual: SnrMatrices, law: DriftParameters, delay: int, seed: int) -> None:
        self._usual, self._law, self._delay, self._seed = usual.power[0], law, delay, seed

    def now(self, slot: int, shown: Floats) -> SnrMatrices:
        """The one table that is expected in this slot. `shown` has the powers that are observed."""
        return self._expected(np.array([slot]), self._shift(shown)[None])

    def futures(self, slot: int, shown: Floats, slots: int) -> list[SnrMatrices]:
        """Samples of what will be expected in so many slots, as later tables come to be shown."""
        rng, law = np.random.default_rng([self._seed, slot]), self._law
        keep, futures = law.correlation(), []
        lasting = keep ** np.arange(slots)[:, None, None, None] * self._shift(shown)
        for _ in range(_FUTURES // 2):
            news = rng.normal(0, law.sigma, np.shape(lasting))
            news[0] *= slot < self._delay  # then nothing has been shown yet
            for ahead in range(1, slots):
                news[ahead] = keep * news[ahead - 1] + math.sqrt(1 - keep**2) * news[ahead]
            for shifts in (lasting + news, lasting - news):
                futures.append(self._expected(slot + np.arange(slots), shifts))
        return futures

    def _shift(self, shown: Floats) -> Floats:
        heard = self._usual > 1e-19  # an observation clips what is weaker
        return np.log(shown / np.where(heard, self._usual, shown))

    def _expected(self, slots: Ints, shifts: Floats) -> SnrMatrices:
        """SNR matrices whose equation (5) is about its mean, in slots that are shown these shifts."""
        kept = (slots >= self._delay) * self._law.correlation(self._delay)
        power = self._usual * np.exp(kept[:, None, None, None] * shifts)
        if not self._delay:
            return SnrMatrices.at(power)
        spread = self._law.sigma * np.sqrt(1 - kept**2)[:, None, None, None]
        alone = sum(
            weight * SnrMatrices.at(power * np.exp(point * spread)).alone
            for point, weight in zip(_POINTS, _WEIGHTS / _WEIGHTS.sum(), strict=True)
        )
        # An interferer's factor is a logistic function of the difference of two shifts. Its mean is
        # about a flatter logistic function, which is the same factor with all powers compressed.
        flatter = 1 / np.sqrt(1 + math.pi / 4 * spread**2)
        return SnrMatrices(np.asarray(alone), power**flatter)


_ROUNDS = 15
_WINDOWS = (8, 32)  # the fewest and most slots that are priced ahead
_MOST_KNOWN = 10_000  # searches whose results are kept


class Priced(MaxWeight):
    """Weighs each node's most urgent packet by what sending it now would gain."""

    thorough = True
    uses_lag_weights = True
    _least_gain = 0.0  # as a share of a packet's worth

    def __init__(self, briefing: PriorKnowledge) -> None:
        super().__init__(briefing)
        self._items = items_of_nodes(briefing.net)
        self._decisions, self._hurried = briefing.decisions, False
        self._priced, self._spent = 0, 0.0
        if (known := briefing.announced) is not None:
            self._worth, self._by_release = known.worth(briefing.net), known.release.argsort()
            self._releases = known.release[self._by_release]
            life = np.percentile(known.deadline - known.release, 75) if known.packets else 0
            self._window = int(np.clip(life, *_WINDOWS))
            if has_long_pauses(known):  # with slots to spare, prices alone would put off sending
                self._least_gain = 0.01

    @functools.cached_property
    def _known(self) -> dict[tuple[Any, ...], Floats]:
        return {}

    @functools.cached_property
    def _standing(self) -> StandingPrices:
        return StandingPrices(self.briefing)

    @functools.cached_property
    def _forecast(self) -> Forecast | None:
        briefing, net = self.briefing, self.briefing.net
        usual = SnrMatrices.of(net, net.snr[None])
        return briefing.law and Forecast(usual, briefing.law, briefing.link_delay, briefing.seed)

    def table(self, queues: Queues) -> SnrMatrices | None:
        if links := self.briefing.links:
            return SnrMatrices.of(self.briefing.net, links.at(np.array([queues.slot])))
        if self._forecast:
            return self._forecast.now(queues.slot, linear_power(queues.gain))
        return super().table(queues)

    @property
    def aid(self) -> str:
        hurried = ["prices found once, for lack of time"] if self._hurried else []
        return "; ".join(filter(None, [super().aid, *hurried]))

    def weights(self, queues: Queues) -> Floats:
        known, by_item = self.briefing.announced, np.ones(self.radio.items.shape)
        by_item[:, :-1] = queues.lag_weights()
        if known is not None and not self._hurried:
            started, gains = clock(), self._gains_now(queues, known, by_item.ravel())
            self._priced, self._spent = self._priced + 1, self._spent + clock() - started
            needed = self._spent / self._priced * (self._decisions - self._priced)
            # A second's grace, so that one slow start does not decide.
            self._hurried = needed > self.briefing.time_limit.remaining() and (
                self._spent > min(1, self.briefing.time_limit.remaining() / 10)
            )
            return np.maximum(gains, self._least_gain * by_item[:, :-1] * queues.worth[..., 0])
        return by_item[:, :-1] * (queues.worth[..., 0] * self._standing.gains(queues))

    def _gains_now(self, queues: Queues, known: Traffic, by_item: Floats) -> Floats:
        """Price the coming slots, as if every packet were due by their end."""
        now, places = queues.slot, self.radio.items.shape[1]
        window = min(self._window, known.horizon - now)
        first, last = np.searchsorted(self._releases, [now + 1, now + window])
        soon, held = self._by_release[first:last], queues.left > 0
        cluster, member, _ = held.nonzero()
        item = np.concatenate([cluster * places + member, self._items[known.node[soon]]])
        release = np.concatenate([np.zeros(len(member), int), known.release[soon] - now])
        deadline = np.concatenate([queues.left[held], known.deadline[soon] - now]).clip(max=window)
        worth = np.concatenate([queues.worth[held], self._worth[soon]]) * by_item[item]
        order = item.argsort(kind="stable")
        packets = release[order], deadline[order], item[order], worth[order]
        # Episodes of one instance meet the same packets again and again.
        key = window, self._outlook(queues), *(array.tobytes() for array in packets)
        if key not in self._known:
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            self._known[key] = np.mean(
                [self._search(*packets, radios) for radios in self._futures(queues, window)], axis=0
            )
        return self._known[key]

    def _outlook(self, queues: Queues) -> Any:
        """All that `_futures` depends on."""
        if links := self.briefing.links:
            return queues.slot % links.slots
        return queues.slot if self._forecast else None, queues.gain.tobytes()

    def _futures(self, queues: Queues, slots: int) -> list[SlotRadios]:
        """The radios of so many slots from now: one sequence, or several that may come."""
        each = np.arange(slots)
        if links := self.briefing.links:
            used, table = np.unique((queues.slot + each) % links.slots, return_inverse=True)
            return [
                changing_radios(
                    self.radio, SnrMatrices.of(self.briefing.net, links.snr[used]), table
                )
            ]
        if self._forecast:
            futures = self._forecast.futures(queues.slot, linear_power(queues.gain), slots)
            return [changing_radios(self.radio, tables, each) for tables in futures]
        if shown := self.table(queues):
            return [changing_radios(self.radio, shown, 0 * each)]
        return [steady_radios(self.radio, slots)]

    def _search(
        self, release: Ints, deadline: Ints, item: Ints, worth: Floats, radios: SlotRadios
    ) -> Floats:
        """(clusters, width): w − v of each node's first packet in the first slot."""
        unplaced = np.zeros(len(item), int)  # these prices go in no list
        silence = self.radio.items.shape[1] - 1
        slots = np.arange(len(radios.table))
        lives = list_lives(release, deadline, item, worth, unplaced, slots, silence)
        search = PriceSearch(radios, lives)
        search.settle(self.briefing.time_limit, rounds=_ROUNDS)
        senders, heads = np.unique(lives.item[: lives.first[1]], return_index=True)
        gains = np.zeros(self.radio.items.shape)
        gains.flat[senders] = search.gains()[heads]
        return gains[:, :-1]


class PricedForTotal(Priced):
    """Blind to a fair objective, so that a scoreboard can show what that costs in total worth."""

    uses_lag_weights = False

    def __init__(self, briefing: PriorKnowledge) -> None:
        super().__init__(briefing._replace(objective=None))

    def weights(self, queues: Queues) -> Floats:
        return super().weights(queues._replace(progress=None, lag=None))


class Informed(Priced):
    """`priced`, told every packet and table beforehand. No real scheduler could be."""

    told_the_future = True

    @property
    def aid(self) -> str:
        told = "told the future, so its lead over priced is what knowing that is worth"
        return "; ".join(filter(None, [told, super().aid]))
