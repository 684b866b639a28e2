"""`debt`: MaxWeight with weights that grow with each node's lag, and with a packet's urgency."""

import numpy as np

from tdma_baselines.traffic.schedulers.base import Queues
from tdma_baselines.traffic.schedulers.max_weight import MaxWeight
from tdma_gym.support.arrays import Floats


class Debt(MaxWeight):
    """Largest debt first: MaxWeight on worth / slots left, times each node's lag weight.

    With the total as the objective no node lags, and only the urgency counts.
    """

    uses_lag_weights = True

    def weights(self, queues: Queues) -> Floats:
        return queues.lag_weights() * queues.worth[..., 0] / np.maximum(queues.left[..., 0], 1)
