"""The CPU time that each way of training needs to pass max-weight, on `paper` with `periodic`.

Each is trained anew for twice as many steps, until it is ahead on instances that are in no suite.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from stock_ppo import graph
from tdma_baselines import score
from tdma_baselines.scoring.traffic.suites import traffic_suite_of
from tdma_gym import get_pattern, get_scenario
from tdma_gym.support.compiled import seconds_compiling
from tdma_training import TrainConfig, train
from tdma_training.tensors import torch_threads
from timing import Row, duration

FEWEST_STEPS, MOST_STEPS = 6_144, 1_000_000


def with_our_trainer(policy: str, steps: int) -> Any:
    config = TrainConfig(policy=policy, steps=steps, validate_every=1000, validation_networks=1)
    with tempfile.TemporaryDirectory() as folder:
        return train(folder, "paper", config, traffic="periodic", progress=False)


def with_stock_ppo(steps: int) -> Any:
    with torch_threads(1):
        return graph(seed=0).learn(steps)


METHODS: dict[str, Callable[[int], Any]] = {
    "`dispatcher`, our trainer": partial(with_our_trainer, "dispatcher"),
    "`graph`, our trainer": partial(with_our_trainer, "graph"),
    "`GraphPolicy`, stock MaskablePPO": with_stock_ppo,
}


def learning() -> Iterator[Row]:
    networks = [get_scenario("paper").sample(seed) for seed in range(60)]
    drawn = [(net, get_pattern("periodic").sample(net, i)) for i, net in enumerate(networks)]
    suite = traffic_suite_of(drawn, None, jobs=1)
    to_pass = score(None, suite, baselines=["max-weight"]).gaps("max-weight").mean()
    for name, trained in METHODS.items():
        steps, gap = FEWEST_STEPS // 2, 1.0
        while gap >= to_pass and 2 * steps <= MOST_STEPS:
            steps, start = 2 * steps, time.process_time() - seconds_compiling()
            policy = trained(steps)
            seconds = time.process_time() - seconds_compiling() - start
            gap = score({name: policy}, suite, baselines=[]).gaps(name).mean()
        outcome = "ahead" if gap < to_pass else "still behind"
        result = f"{outcome} after {steps:,} steps, in {duration(seconds)} of CPU time"
        yield Row(name, f"gap {gap:.1%}", f"`max-weight`: {to_pass:.1%}", result)
