"""Turning a trained network's logits into schedules."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from tdma_gym.envs.vector import TDMANodeVectorEnv, group_alike
from tdma_gym.errors import whole_number
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.frames.planner import Planner
from tdma_training.frames.whole_frame import READS, WholeFramePlanner, best_picks

_LINKS_AT_ONCE = 2**18  # of (clusters × slots)² each: about what the CPU's cache holds
_PLAN_NOISE = 0.3  # a plan feels its noise in every round, so less will do
_Played = tuple[float, Ints]  # a schedule, after its utility


class TrainedPolicy:
    """A trained scheduler for networks of any size; see `load_policy`."""

    _kept: tuple[bytes, Floats] | None = None  # the last whole-frame plan, and what it was made of

    def __init__(self, planner: Planner | WholeFramePlanner, name: str = "policy") -> None:
        self._planner, self.name = planner, name

    @property
    def module(self) -> Planner | WholeFramePlanner:
        """The PyTorch module, which takes a batch of observations."""
        return self._planner

    def schedule(self, net: Network, samples: int = 1, seed: int = 0) -> Ints:
        """The greedy schedule, or the best of it and `samples - 1` sampled ones.

        Each sampled schedule takes the clusters in a new random order, with noise on the logits.
        """
        return self.schedule_many([net], samples, seed)[0]

    def schedule_many(
        self, networks: Sequence[Network], samples: int = 1, seed: int = 0
    ) -> list[Ints]:
        """`schedule` for each network, in batches, which is far quicker."""
        whole_number("samples", samples, 1)
        tries, orders, noise = [], [], []
        for net in networks:
            rng = np.random.default_rng(whole_number("seed", seed))  # the same in any batch
            for sample in range(samples):
                order = rng.permutation(net.clusters) if sample else np.arange(net.clusters)
                tries.append(_reordered(net, order) if sample else net)
                orders.append(np.argsort(order))
                noise.append(int(rng.integers(2**62)) if sample else None)
        once = isinstance(self._planner, WholeFramePlanner)
        play, fewest = (self._plan_once, 1) if once else (self._pick_by_pick, 16)
        built: dict[int, _Played] = {}
        for group in group_alike(tries):
            size = max(_LINKS_AT_ONCE // tries[group[0]].candidates.size ** 2, fewest)
            for batch in (group[start : start + size] for start in range(0, len(group), size)):
                played = play([tries[i] for i in batch], [noise[i] for i in batch])
                for index, (utility, table) in zip(batch, played, strict=True):
                    built[index] = utility, table[:, orders[index]]
        return [
            max((built[start + i] for i in range(samples)), key=lambda pair: pair[0])[1]
            for start in range(0, len(tries), samples)
        ]

    def __call__(self, observation: dict[str, Floats]) -> int:
        """The greedy action for an observation of `TDMANode-v0`."""
        legal = observation["turn"] @ observation["free"].reshape(len(observation["turn"]), -1)
        batch = {key: value[None] for key, value in observation.items()}
        if isinstance(self._planner, WholeFramePlanner):
            slot = len(legal) - np.count_nonzero(legal)
            logits = self._kept_plan(batch)[observation["turn"].argmax(), slot]
        else:
            logits = self._run(batch)[0][0].cpu().numpy()
        return int(np.where(legal > 0, logits, -np.inf).argmax())

    def _pick_by_pick(self, networks: list[Network], seeds: list[int | None]) -> list[_Played]:
        """A copy with a seed samples its actions, by Gumbel noise."""
        env = TDMANodeVectorEnv(len(networks), network=networks[0])
        observation, info = env.reset(seed=0, options={"network": networks})
        samplers = {row: np.random.default_rng(s) for row, s in enumerate(seeds) if s is not None}
        while "schedule" not in info:
            legal = info["action_mask"] > 0
            forced = legal.sum() == len(legal)
            logits = np.zeros(legal.shape) if forced else self._run(observation)[0].cpu().numpy()
            for row, rng in samplers.items():
                logits[row] += rng.gumbel(size=legal.shape[1])
            observation, _, _, _, info = env.step(np.where(legal, logits, -np.inf).argmax(axis=1))
        return list(zip(info["utility"], info["schedule"], strict=True))

    def _plan_once(self, networks: list[Network], seeds: list[int | None]) -> list[_Played]:
        """A copy with a seed plans under Gumbel noise."""
        env = TDMANodeVectorEnv(len(networks), network=networks[0])
        observation, _ = env.reset(seed=0, options={"network": networks})
        clusters, slots = networks[0].candidates.shape
        noise = np.zeros((len(networks), clusters, slots, slots), np.float32)
        for row, seed in enumerate(seeds):
            if seed is not None:
                noise[row] = np.random.default_rng(seed).gumbel(0, _PLAN_NOISE, noise.shape[1:])
        with torch_threads(1):
            picks = best_picks(self._run(observation, noise)).cpu().numpy()
        played = []
        for net, places in zip(networks, picks, strict=True):
            schedule = np.take_along_axis(net.candidates, places, axis=1).T
            played.append((net.utility(schedule), schedule))
        return played

    def _kept_plan(self, batch: dict[str, Floats]) -> Floats:
        """The picks of an episode share one plan, unless the weights change meanwhile."""
        weights = [weight.detach().cpu().numpy() for weight in self._planner.parameters()]
        made_of = b"".join(part.tobytes() for part in (*weights, *(batch[key] for key in READS)))
        if self._kept is None or self._kept[0] != made_of:
            self._kept = made_of, self._run(batch)[0].cpu().numpy()
        return self._kept[1]

    def _run(self, *arguments: Any) -> Any:
        with torch.inference_mode(), torch_threads(1):
            return self._planner(*arguments)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """On tensors this small, more threads gain little, and crawl when the cores are busy."""
    theirs = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(theirs)


def _reordered(net: Network, order: Ints) -> Network:
    """The same nodes, with cluster `order[k]` as cluster k."""
    new = np.argsort(order)
    return Network(
        net.snr[:, order],
        new[net.cluster],
        net.slots,
        net.threshold_db,
        weights=net.weights,
        fixed={int(new[cluster]): column for cluster, column in net.fixed.items()},
    )
