"""Two channel models of your own, each scored against its bound. Usage: python own_links.py"""

import numpy as np

from tdma_baselines import score
from tdma_gym import Links, LogDistance, get_pattern, get_scenario


def wifi_bursts(net, horizon, rng):
    """A fifth of the time, in bursts of 8 slots, Wi-Fi raises a sink's noise by 10 dB."""
    bursts = rng.random((horizon // 8 + 1, 1, net.clusters)) < 0.2
    return net.snr / np.where(bursts, 10, 1).repeat(8, axis=0)  # an array is hidden links


def moving_nodes(net, horizon, rng):
    """Each node moves in a straight line, at about 1 cm a slot. Its path is known beforehand."""
    velocity = rng.normal(0, 0.007, net.node_positions.shape)
    places = net.node_positions + np.arange(horizon)[:, None, None] * velocity
    metres = np.linalg.norm(places[:, :, None] - net.sink_positions, axis=-1)
    return Links(LogDistance()(metres), announced=True)


networks = [get_scenario("paper").sample(seed) for seed in range(5)]
instances = [(net, get_pattern("periodic").sample(net, seed=0)) for net in networks]
for model in (wifi_bursts, moving_nodes):
    print(score("ppo-graph", instances, links=model, baselines=["priced", "max-weight"]), "\n")
