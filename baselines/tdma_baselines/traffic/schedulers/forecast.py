"""What `priced` expects of the tables from now on, from what is known of hidden links' law.

A link's *shift* is the log of its power over the network's own. Under a `Law`, a shift that was x
a delay ago is now normal, with the mean ρ x and the variance σ² (1 − ρ²), where ρ is the
correlation over that delay.
"""

import math

import numpy as np

from tdma_baselines.traffic.radios import Tables
from tdma_gym.links.matrices import Law
from tdma_gym.support.arrays import Floats, Ints

_FUTURES = 4  # in pairs that mirror each other; twice as many gain little
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Forecast:
    """`usual` is the network's own table."""

    def __init__(self, usual: Tables, law: Law, delay: int, seed: int) -> None:
        self._usual, self._law, self._delay, self._seed = usual.power[0], law, delay, seed

    def now(self, slot: int, shown: Floats) -> Tables:
        """The one table that is expected in this slot. `shown` has the powers that are observed."""
        return self._expected(np.array([slot]), self._shift(shown)[None])

    def futures(self, slot: int, shown: Floats, slots: int) -> list[Tables]:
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

    def _expected(self, slots: Ints, shifts: Floats) -> Tables:
        """Tables whose equation (5) is about its mean, in slots that are shown these shifts."""
        kept = (slots >= self._delay) * self._law.correlation(self._delay)
        power = self._usual * np.exp(kept[:, None, None, None] * shifts)
        if not self._delay:
            return Tables.at(power)
        spread = self._law.sigma * np.sqrt(1 - kept**2)[:, None, None, None]
        alone = sum(
            weight * Tables.at(power * np.exp(point * spread)).alone
            for point, weight in zip(_POINTS, _WEIGHTS / _WEIGHTS.sum(), strict=True)
        )
        # An interferer's factor is a logistic function of the difference of two shifts. Its mean is
        # about a flatter logistic function, which is the same factor with all powers compressed.
        flatter = 1 / np.sqrt(1 + math.pi / 4 * spread**2)
        return Tables(np.asarray(alone), power**flatter)
