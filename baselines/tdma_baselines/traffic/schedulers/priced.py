"""`priced`: MaxWeight on w − v, a packet's worth less what it would still be worth if it waited.

With announced traffic the prices are found again in every slot, for the packets held and those soon
to come. With hidden traffic, or when that would take too long, `StandingPrices` stand in.

With a fair objective, each node's worths are first weighted by its lag.

Prices use each slot's SNR matrix, where links are announced. Where only their drift parameters are
known, they are the mean over some futures that a `Forecast` draws. Otherwise the matrix that is
shown is taken to last.
"""

import functools
import math
from collections.abc import Hashable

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

_ROUNDS = 15  # of each search for prices
_WINDOWS = (8, 32)  # the fewest and most slots that are priced ahead
_MOST_KNOWN = 10_000  # searches whose results are kept
_FUTURES = 4  # in pairs that mirror each other; twice as many gain little
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for a mean over a normal shift


class Forecast:
    """What to expect of hidden links from now on, given their drift parameters.

    A link's *shift* is the log of its power over the network's own. A shift that was x a delay ago
    is now normal, with the mean ρ x and the variance σ² (1 − ρ²), where ρ is the correlation over
    that delay.

    Args:
        usual: The network's own SNR matrix.
        delay: Slots by which the powers that are shown are late.
    """

    def __init__(self, usual: SnrMatrices, law: DriftParameters, delay: int, seed: int) -> None:
        """Keep the network's own powers, the drift parameters, the delay and the seed."""
        self._usual, self._law, self._delay, self._seed = usual.power[0], law, delay, seed

    def now(self, slot: int, shown: Floats) -> SnrMatrices:
        """Return the SNR matrix that is expected in this slot, given the powers `shown` in it."""
        return self._expected(np.array([slot]), self._shift(shown)[None])

    def futures(self, slot: int, shown: Floats, slots: int) -> list[SnrMatrices]:
        """Draw some futures, each with an SNR matrix for so many `slots` from this one on.

        Each matrix is what will be expected in its slot, as later powers come to be shown.
        """
        rng, law = np.random.default_rng([self._seed, slot]), self._law
        keep, futures = law.correlation(), []
        # A later shift is what lasts of the one that is shown, plus news that follow the drift.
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
        """Return each link's shift: the log of the power shown over the network's own."""
        heard = self._usual > 1e-19  # an observation clips what is weaker
        return np.log(shown / np.where(heard, self._usual, shown))

    def _expected(self, slots: Ints, shifts: Floats) -> SnrMatrices:
        """Return the SNR matrix to expect in each of these slots, if it is shown these shifts.

        A shift is the log of a link's power over the network's own. The success chances on that
        matrix are about the mean of those on the true one.
        """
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


class Priced(MaxWeight):
    """Weighs each node's most urgent packet by what sending it now would gain."""

    thorough = True
    uses_lag_weights = True
    _least_gain = 0.0  # as a fraction of a packet's worth

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Set up `MaxWeight`. With announced traffic, choose how many slots to price ahead."""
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
    def _known(self) -> dict[Hashable, Floats]:
        """The gains that earlier searches found, by all that went into each search."""
        return {}

    @functools.cached_property
    def _standing(self) -> StandingPrices:
        """The prices that serve for hidden traffic, or when time is short."""
        return StandingPrices(self.briefing)

    @functools.cached_property
    def _forecast(self) -> Forecast | None:
        """The forecast of hidden links, or None if their drift parameters are not known."""
        briefing, net = self.briefing, self.briefing.net
        usual = SnrMatrices.of(net, net.snr[None])
        return briefing.law and Forecast(usual, briefing.law, briefing.link_delay, briefing.seed)

    def snr_matrix(self, queues: Queues) -> SnrMatrices | None:
        """Return this slot's SNR matrix: as announced, as forecast, or else as it is shown.

        None stands for the network's own.
        """
        if links := self.briefing.links:
            return SnrMatrices.of(self.briefing.net, links.at(np.array([queues.slot])))
        if self._forecast:
            return self._forecast.now(queues.slot, linear_power(queues.gain))
        return super().snr_matrix(queues)

    @property
    def aid(self) -> str:
        """The caveats of `MaxWeight`, and one more if time was too short to price every slot."""
        hurried = ["prices found once, for lack of time"] if self._hurried else []
        return "; ".join(filter(None, [super().aid, *hurried]))

    def weights(self, queues: Queues) -> Floats:
        """Return what sending each node's most urgent packet now would gain: (clusters, width).

        That is its worth times its node's lag weight, less what it would still be worth if it
        waited. Prices are searched for anew, unless the traffic is hidden or time has been found
        too short. Then prices that were found once, on a sample, stand in.
        """
        known, worth = self.briefing.announced, queues.worth[..., 0]
        lag_by_item = np.ones(self.radio.items.shape)
        lag_by_item[:, :-1] = queues.lag_weights()
        lag = lag_by_item[:, :-1]
        if known is None or self._hurried:
            return lag * (worth * self._standing.gains(queues))
        started = clock()
        gains = self._gains_now(queues, known, lag_by_item.ravel())
        self._check_pace(clock() - started)
        return np.maximum(gains, self._least_gain * lag * worth)

    def _check_pace(self, seconds: float) -> None:
        """Count a decision that took so long, and set `_hurried` if time will not last.

        Once that is set, prices that were found once replace the search in each slot.
        """
        self._priced += 1
        self._spent += seconds
        needed = self._spent / self._priced * (self._decisions - self._priced)
        remaining = self.briefing.time_limit.remaining()
        grace = min(1, remaining / 10)  # seconds, so that one slow start does not decide
        self._hurried = needed > remaining and self._spent > grace

    def _gains_now(self, queues: Queues, known: Traffic, lag_by_item: Floats) -> Floats:
        """Price the coming slots, and return each node's most urgent packet's gain from a try now.

        The gain is its worth times its lag weight, less its prices in later slots. Every packet is
        taken to be due by the end of those slots. The shape is (clusters, width), and the result is
        cached.
        """
        now, places = queues.slot, self.radio.items.shape[1]
        window = min(self._window, known.horizon - now)
        first, last = np.searchsorted(self._releases, [now + 1, now + window])
        soon, held = self._by_release[first:last], queues.left > 0
        cluster, place, _ = held.nonzero()
        # The packets that are held, and then those soon to come. Slots are counted from now.
        item = np.concatenate([cluster * places + place, self._items[known.node[soon]]])
        release = np.concatenate([np.zeros(len(place), int), known.release[soon] - now])
        deadline = np.concatenate([queues.left[held], known.deadline[soon] - now]).clip(max=window)
        worth = np.concatenate([queues.worth[held], self._worth[soon]]) * lag_by_item[item]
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

    def _outlook(self, queues: Queues) -> Hashable:
        """Return a cache key for the coming powers: from the slot, the powers shown, or both."""
        if links := self.briefing.links:
            return queues.slot % links.slots
        return queues.slot if self._forecast else None, queues.gain.tobytes()

    def _futures(self, queues: Queues, slots: int) -> list[SlotRadios]:
        """Return the success chances and interference of so many slots from now.

        Hidden links with known drift parameters give several drawn sequences, and all else gives
        one.
        """
        each = np.arange(slots)
        if links := self.briefing.links:
            used, of_slot = np.unique((queues.slot + each) % links.slots, return_inverse=True)
            matrices = SnrMatrices.of(self.briefing.net, links.snr[used])
            return [changing_radios(self.radio, matrices, of_slot)]
        if self._forecast:
            futures = self._forecast.futures(queues.slot, linear_power(queues.gain), slots)
            return [changing_radios(self.radio, matrices, each) for matrices in futures]
        if shown := self.snr_matrix(queues):
            return [changing_radios(self.radio, shown, 0 * each)]
        return [steady_radios(self.radio, slots)]

    def _search(
        self, release: Ints, deadline: Ints, item: Ints, worth: Floats, radios: SlotRadios
    ) -> Floats:
        """Find prices for these packets, which are sorted by item, in the slots of these radios.

        It returns the worth less the later prices of each node's first packet in the first slot, as
        (clusters, width). The time limit may cut the search short.
        """
        unplaced = np.zeros(len(item), int)  # these prices go in no list
        silence = self.radio.items.shape[1] - 1
        slots = np.arange(len(radios.matrix))
        lives = list_lives(release, deadline, item, worth, unplaced, slots, silence)
        search = PriceSearch(radios, lives)
        search.settle(self.briefing.time_limit, rounds=_ROUNDS)
        senders, heads = np.unique(lives.item[: lives.first[1]], return_index=True)
        gains = np.zeros(self.radio.items.shape)
        gains.flat[senders] = search.gains()[heads]
        return gains[:, :-1]


class PricedForTotal(Priced):
    """`priced`, blind to a fair objective, so that a scoreboard can show what fairness costs."""

    uses_lag_weights = False

    def __init__(self, briefing: PriorKnowledge) -> None:
        """Set up `Priced` as if the objective were the total worth."""
        super().__init__(briefing._replace(objective=None))

    def weights(self, queues: Queues) -> Floats:
        """Return what sending each node's most urgent packet now would gain, ignoring fairness."""
        return super().weights(queues._replace(progress=None, lag=None))


class Informed(Priced):
    """`priced`, told every packet and SNR matrix beforehand. No real scheduler could be."""

    told_the_future = True

    @property
    def aid(self) -> str:
        """The caveat that it was told the future, followed by those of `Priced`."""
        told = "told the future, so its lead over priced is what knowing that is worth"
        return "; ".join(filter(None, [told, super().aid]))
