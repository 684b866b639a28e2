"""Score two policies written by hand: one acts on observations, and one schedules a network."""

import numpy as np

import tdma_baselines
import tdma_gym


def best_advantage(observation):
    """Send the candidate that gains most from this slot, compared with a later one."""
    legal, *_, advantage = observation["candidates"].reshape(-1, 6).T
    return int(np.where(legal > 0, advantage, -np.inf).argmax())


def weak_with_weak(net: tdma_gym.Network):
    """Order every cluster by signal strength, with the silences last."""
    own = np.append(net.snr[np.arange(net.nodes), net.cluster], np.inf)
    return np.take_along_axis(net.candidates, own[net.candidates].argsort(axis=1), axis=1).T


if __name__ == "__main__":
    policies = {"best advantage": best_advantage, "weak with weak": weak_with_weak}
    print(tdma_baselines.score(policies, suite="paper", baselines=["greedy", "random"]))
