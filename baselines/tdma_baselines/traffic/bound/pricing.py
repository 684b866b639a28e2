"""The search for low prices: growing the pools and descending in turn, as the temperature falls."""

import math

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.bound.descent import descend
from tdma_baselines.traffic.bound.pool import add_columns, empty_pool, grow
from tdma_baselines.traffic.lives import Lives, fill_gains
from tdma_baselines.traffic.radios import SlotRadios
from tdma_gym.support.arrays import Floats, Ints

_HOT, _COLD = 0.1, 0.001  # the first and last temperature
ROUNDS = 50  # each grows the pools, and then descends
_STEPS = 12  # of one descent
NOISE = np.random.default_rng(0).random(10_007)  # fixed, so that every search repeats
_ENTRIES_IN_ONE_GO = 200_000_000  # of the pools, read in one descent: well under a second


class PriceSearch:
    """Searches for prices of `lives` that make the bound low, judging them on pools of columns.

    Temperatures are fractions of a typical packet's worth, but `descend` takes one in units of
    worth.

    Attributes:
        prices: One for each entry, and 0 for the silence.
        alone: Each entry's success chance in an otherwise empty slot.
        pool: The columns that each slot has to choose from.
        scale: A typical packet's worth.
    """

    def __init__(self, radios: SlotRadios, lives: Lives) -> None:
        """Begin with empty pools, and price each packet at half its worth in its last slot."""
        self._radios, self.lives = radios, lives
        clusters, self.alone = len(radios.now.fixed), radios.alone_by_entry(lives)
        room = 16 + 8 * min(clusters, 14)  # for columns, in each slot
        self.pool = empty_pool(len(lives.first) - 1, clusters, room)
        self.scale = self.typical_worth()
        # At first a packet costs half its worth in its last slot, and nothing before.
        self.prices = np.zeros(len(lives.worth))
        last = np.flatnonzero(lives.later == len(lives.later))
        self.prices[last] = lives.worth[last] / 2
        # The temperature costs a little in every slot that a packet lives through.
        self._coolness = float(np.clip(10 * len(last) / len(lives.worth), 0.03, 1))
        self._rounds = 0

    def settle(self, deadline: Deadline, cold: float = _COLD, rounds: int = ROUNDS) -> None:
        """Improve the prices while cooling down to `cold`, in so many rounds or as time allows."""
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
        """Add each slot's row of `columns` to its pool, and make one cold round on the prices."""
        add_columns(self.pool, self.lives, self._radios, self.gains(), self.prices, columns)
        self._improve(_COLD * self._coolness, deadline)

    def _improve(self, temperature: float, deadline: Deadline) -> None:
        """Find new columns for each slot's pool, and then improve the prices on those pools.

        The temperature is a fraction of a typical packet's worth. Past the deadline the prices stay
        as they are, except in the first round.
        """
        temperature *= self.scale
        self._rounds += 1
        self._grow_pools(temperature, deadline)
        clusters = self.pool.entries.shape[2]
        read_in_a_try = int(self.pool.listed.sum()) * clusters + 20 * len(self.prices)
        tries = max(_ENTRIES_IN_ONE_GO // read_in_a_try, 2)
        if not deadline.expired() or self._rounds == 1:
            self.descend(temperature, min(_STEPS, tries), tries)

    def _grow_pools(self, temperature: float, deadline: Deadline) -> None:
        """Drop each slot's poor columns and climb to new ones, as far as time allows."""
        pool, lives, radios, prices = self.pool, self.lives, self._radios, self.prices
        gains, clusters = self.gains(), pool.entries.shape[2]
        climbs = int(np.clip(clusters, 4, 12))
        noise = NOISE[self._rounds * 37 % 5000 :]  # each round reads other draws
        slot = 0
        for work in deadline.slices():
            slot = grow(pool, lives, radios, gains, prices, temperature, climbs, noise, slot, work)
            if slot == len(pool.listed):
                break

    def descend(self, temperature: float, steps: int, tries: int) -> None:
        """Move `prices` to lower the softened bound, with at most so many steps and trial prices.

        The softened bound has a log-sum-exp at this temperature in place of each slot's maximum.
        """
        descend(self.pool, self.lives, self.alone, self.prices, temperature, steps, tries)

    def typical_worth(self) -> float:
        """Return the mean worth that one try of a packet is expected to deliver in an empty slot.

        The mean is weighted by that same worth, so that many trifling packets do not set it. It is
        1 if nothing can be delivered.
        """
        worth = self.lives.worth * self.alone
        return float(worth @ (worth / worth.sum())) if worth.sum() > 1e-280 else 1.0

    def gains(self) -> Floats:
        """Return, for each packet in each slot of its life, its worth less its later prices."""
        gains = np.empty(len(self.prices))
        fill_gains(self.lives, self.prices, gains)
        return gains
