"""Decoders, which make schedules from a policy network's logits. Each network names its own."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from tdma_gym.envs.vector import TDMANodeVectorEnv
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.tensors import for_inference

NETWORK_KEYS = ("alone", "fixed", "gain")  # the keys of an observation that describe its network
_PLAN_NOISE = 0.3  # a plan feels its noise in every round, so less will do


class Decoder(Protocol):
    """A way to get picks and whole schedules from a policy network."""

    smallest_batch: int  # of networks; with fewer, the time of each call would dominate

    def logits(self, batch: dict[str, Floats]) -> Floats:
        """Return the logits of the next pick, for observations of `TDMANode-v0`."""

    def schedules(self, networks: list[Network], seeds: list[int | None]) -> list[Ints]:
        """Schedule networks of one size: greedily where the seed is None, and else with noise."""


class PickByPick:
    """The `Decoder` for a policy network whose first output is the logits of the next pick."""

    smallest_batch = 16

    def __init__(self, network: Callable[..., Sequence[Tensor]]) -> None:
        """Keep the policy network, whose first output is the logits of the next pick."""
        self._network = network

    def logits(self, batch: dict[str, Floats]) -> Floats:
        """Return the logits of the next pick, for observations of `TDMANode-v0`."""
        with for_inference():
            return self._network(batch)[0].cpu().numpy()

    def schedules(self, networks: list[Network], seeds: list[int | None]) -> list[Ints]:
        """Schedule networks of one size pick by pick: sampled if there is a seed, else greedy."""
        env = TDMANodeVectorEnv(len(networks), network=networks[0])
        observation, info = env.reset(seed=0, options={"network": networks})
        samplers = {
            row: np.random.default_rng(seed) for row, seed in enumerate(seeds) if seed is not None
        }
        while "schedule" not in info:
            legal = info["action_mask"] > 0
            forced = legal.sum() == len(legal)  # every network has one legal pick
            logits = np.zeros(legal.shape) if forced else self.logits(observation)
            for row, rng in samplers.items():
                logits[row] += rng.gumbel(size=legal.shape[1])
            actions = np.where(legal, logits, -np.inf).argmax(axis=1)
            observation, _, _, _, info = env.step(actions)
        return list(info["schedule"])


class PlanOnce:
    """The `Decoder` for a policy network that gives the logits of every pick of the frame."""

    smallest_batch = 1

    def __init__(self, network: torch.nn.Module) -> None:
        """Keep the policy network. No logits of a whole frame have been worked out yet."""
        self._network = network
        self._made_of = b""  # the weights and the radio network behind the plan that is kept

    def logits(self, batch: dict[str, Floats]) -> Floats:
        """Return the logits of the next pick, for a batch of one observation.

        The logits of the whole frame are kept, and are worked out again only if the weights or the
        radio network change.
        """
        weights = [weight.detach().cpu().numpy() for weight in self._network.parameters()]
        inputs = [batch[key] for key in NETWORK_KEYS]
        made_of = b"".join(array.tobytes() for array in (*weights, *inputs))
        if made_of != self._made_of:
            with for_inference():
                self._plan = self._network(batch).cpu().numpy()
            self._made_of = made_of
        cluster = batch["turn"].argmax()
        used = batch["free"].reshape(batch["turn"].size, -1)[cluster] == 0
        slot = used.sum()
        return self._plan[:, cluster, slot]

    def schedules(self, networks: list[Network], seeds: list[int | None]) -> list[Ints]:
        """Schedule networks of one size in one pass each, with noise where there is a seed."""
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
    """Pick, slot by slot, each cluster's unsent candidate with the highest logit.

    The logits are (batch, clusters, slots, candidates), and the picks (batch, clusters, slots).
    """
    unsent = logits.detach().clone()
    picks = []
    for slot in range(unsent.shape[2]):
        best = unsent[:, :, slot].argmax(2)
        picks.append(best)
        in_every_slot = best[..., None, None].expand_as(unsent[..., :1])
        unsent.scatter_(3, in_every_slot, -torch.inf)
    return torch.stack(picks, dim=2)
