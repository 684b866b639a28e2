"""The search for low prices: growing the pools and descending in turn, as the temperature falls."""

import math

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.descent import descend
from tdma_baselines.traffic.bound.pool import add_columns, empty_pool, grow
from tdma_baselines.traffic.lives import Lives, fill_gains
from tdma_baselines.traffic.radios import SlotRadios
from tdma_gym.support.arrays import Floats, Ints

_HOT, _COLD = 0.1, 0.001
ROUNDS, _STEPS = 50, 12
NOISE = np.random.default_rng(0).random(10_007)  # fixed, so that every search repeats
_CELLS_IN_ONE_GO = 200_000_000  # of the pools, read in one descent: well under a second


class PriceSearch:
    """Holds the prices of `lives`, and the pools that they are judged on.

    Temperatures are shares of a typical packet's worth.

    Attributes:
        prices: One for each entry, and 0 for the silence.
    """

    def __init__(self, radios: SlotRadios, lives: Lives) -> None:
        self._radios, self.lives = radios, lives
        clusters, self.alone = len(radios.now.fixed), radios.alone_by_entry(lives)
        self.pool = empty_pool(len(lives.first) - 1, clusters, 16 + 8 * min(clusters, 14))
        self.scale = self.typical_worth()
        self.prices = np.zeros(len(lives.worth))
        last = np.flatnonzero(lives.later == len(lives.later))
        self.prices[last] = lives.worth[last] / 2
        # The temperature costs a little in every slot that a packet lives through.
        self._coolness = float(np.clip(10 * len(last) / len(lives.worth), 0.03, 1))
        self._rounds = 0

    def settle(self, deadline: Deadline, cold: float = _COLD, rounds: int = ROUNDS) -> None:
        """Cool down to `cold` in so many rounds, or in fewer if time is short."""
        cold *= self._coolness
        seconds, done = deadline.remaining(), 0.0
        while True:
            self._improve(_HOT * (cold / _HOT) ** (done / (rounds - 1)), deadline)
            if done >= rounds - 1 or deadline.expired():
                return
            done += 1
            if seconds < math.inf:
                # Only a run that has fallen well behind is hurried, so others ignore the clock.
                done = max(done, (rounds - 1) * (1 - 1.2 * deadline.remaining() / seconds))
            done = min(done, rounds - 1)

    def polish(self, columns: Ints, deadline: Deadline) -> None:
        """One more cold round, with a column added to each slot's pool."""
        add_columns(self.pool, self.lives, self._radios, self.gains(), self.prices, columns)
        self._improve(_COLD * self._coolness, deadline)

    def _improve(self, temperature: float, deadline: Deadline) -> None:
        """One round."""
        pool, lives, gains = self.pool, self.lives, self.gains()
        temperature, climbs = temperature * self.scale, int(np.clip(pool.entries.shape[2], 4, 12))
        self._rounds += 1
        noise, slot = NOISE[self._rounds * 37 % 5000 :], 0
        for work in deadline.slices():
            slot = grow(
                pool,
                lives,
                self._radios,
                gains,
                self.prices,
                temperature,
                climbs,
                noise,
                slot,
                work,
            )
            if slot == len(pool.listed):
                break
        cells = int(pool.listed.sum()) * pool.entries.shape[2] + 20 * len(gains)
        tries = max(_CELLS_IN_ONE_GO // cells, 2)
        if not deadline.expired() or self._rounds == 1:
            self.descend(temperature, min(_STEPS, tries), tries)

    def descend(self, temperature: float, steps: int, tries: int) -> None:
        descend(self.pool, self.lives, self.alone, self.prices, temperature, steps, tries)

    def typical_worth(self) -> float:
        """The mean that is weighted by worth, so that many trifling packets do not set it."""
        worth = self.lives.worth * self.alone
        return float(worth @ (worth / worth.sum())) if worth.sum() > 1e-280 else 1.0

    def gains(self) -> Floats:
        """w − v of each entry."""
        gains = np.empty(len(self.prices))
        fill_gains(self.lives, self.prices, gains)
        return gains
