"""From a network's logits to schedules. Each kind of network names its `decoder`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdma_gym.envs.vector import TDMANodeVectorEnv
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.tensors import for_inference

READS = ("alone", "fixed", "gain")  # the keys of an observation that describe its network
_PLAN_NOISE = 0.3  # a plan feels its noise in every round, so less will do


class PickByPick:
    """For a network that gives the logits of the next pick."""

    smallest_batch = 16

    def __init__(self, network: Callable[..., Any]) -> None:
        self._network = network

    def logits(self, batch: dict[str, Floats]) -> Floats:
        with for_inference():
            return self._network(batch)[0].cpu().numpy()

    def schedules(self, networks: list[Network], seeds: list[int | None]) -> list[Ints]:
        """A network with a seed has its picks sampled, by Gumbel noise."""
        env = TDMANodeVectorEnv(len(networks), network=networks[0])
        observation, info = env.reset(seed=0, options={"network": networks})
        samplers = {row: np.random.default_rng(s) for row, s in enumerate(seeds) if s is not None}
        while "schedule" not in info:
            legal = info["action_mask"] > 0
            forced = legal.sum() == len(legal)
            logits = np.zeros(legal.shape) if forced else self.logits(observation)
            for row, rng in samplers.items():
                logits[row] += rng.gumbel(size=legal.shape[1])
            observation, _, _, _, info = env.step(np.where(legal, logits, -np.inf).argmax(axis=1))
        return list(info["schedule"])


class PlanOnce:
    """For a network that gives the logits of every pick of the frame."""

    smallest_batch = 1

    def __init__(self, network: torch.nn.Module) -> None:
        self._network, self._made_of = network, b""

    def logits(self, batch: dict[str, Floats]) -> Floats:
        """For a batch of one. An episode's picks share a plan, unless the weights change."""
        weights = [weight.detach().cpu().numpy() for weight in self._network.parameters()]
        made_of = b"".join(part.tobytes() for part in (*weights, *(batch[key] for key in READS)))
        if made_of != self._made_of:
            with for_inference():
                self._made_of, self._plan = made_of, self._network(batch).cpu().numpy()
        cluster = batch["turn"].argmax()
        used = batch["free"].reshape(batch["turn"].size, -1)[cluster] == 0
        return self._plan[:, cluster, used.sum()]

    def schedules(self, networks: list[Network], seeds: list[int | None]) -> list[Ints]:
        """A network with a seed is planned under Gumbel noise."""
        env = TDMANodeVectorEnv(len(networks), network=networks[0])
        observation, _ = env.reset(seed=0, options={"network": networks})
        clusters, slots = networks[0].candidates.shape
        noise = np.zeros((len(networks), clusters, slots, slots), np.float32)
        for row, seed in enumerate(seeds):
            if seed is not None:
                noise[row] = np.random.default_rng(seed).gumbel(0, _PLAN_NOISE, noise.shape[1:])
        with for_inference():
            picks = best_picks(self._network(observation, noise)).cpu().numpy()
        pairs = zip(networks, picks, strict=True)
        return [np.take_along_axis(net.candidates, places, axis=1).T for net, places in pairs]


def best_picks(logits: Tensor) -> Tensor:
    """Slot by slot, each cluster's unsent candidate with the highest logit.

    Returns (batch, clusters, slots).
    """
    left, picks = logits.detach().clone(), []
    for slot in range(left.shape[2]):
        picks.append(left[:, :, slot].argmax(2))
        left.scatter_(3, picks[-1][..., None, None].expand_as(left[..., :1]), -torch.inf)
    return torch.stack(picks, dim=2)
