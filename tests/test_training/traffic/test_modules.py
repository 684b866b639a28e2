import gymnasium
import numpy as np
import pytest
import torch

from tdma_gym import InputError, WithLocalViews
from tdma_training import load_policy


@pytest.mark.parametrize("name", ["ppo", "ppo-mixed", "ppo-traffic", "ppo-local"])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_every_shipped_module_takes_arrays_as_it_takes_tensors(name, precision):
    module = load_policy(name).module
    if name in ("ppo", "ppo-mixed"):
        envs = gymnasium.make_vec("TDMANode-v0", 3)
    else:
        envs = WithLocalViews(gymnasium.make_vec("TDMATraffic-v0", 3))
    observations, _ = envs.reset(seed=0)
    arrays = {key: array.astype(precision) for key, array in observations.items()}
    tensors = {key: torch.from_numpy(array) for key, array in observations.items()}
    torch.manual_seed(0)
    expected = module(tensors)
    torch.manual_seed(0)
    torch.testing.assert_close(module(arrays), expected, rtol=0, atol=0)


def test_the_local_module_asks_for_its_views():
    observations, _ = gymnasium.make_vec("TDMATraffic-v0", 2).reset(seed=0)
    with pytest.raises(InputError, match="WithLocalViews"):
        load_policy("ppo-local").module(observations)
