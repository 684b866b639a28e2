"""Steps a second, resets included, against Gymnasium's own environments."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from timing import Row, timed

COPIES, ROUNDS = 1024, 9
NAMES = ("TDMANode-v0", "TDMASlot-v0", "TDMATraffic-v0")
DRIFT = {"with `drift`": 0, "with `drift` seen late": 4}


def environments() -> Iterator[Row]:
    taxi = max(name for name in gymnasium.registry if name.startswith("Taxi-"))
    for kind, peer in ((f"{COPIES:,} copies", "CartPole-v1"), ("single", taxi)):
        make = gymnasium.make if kind == "single" else partial(gymnasium.make_vec, num_envs=COPIES)
        envs = {f"`{name}`, `paper`": make(f"tdma_gym:{name}") for name in NAMES}
        for seen, delay in DRIFT.items() if kind != "single" else ():
            envs[f"The same, {seen}"] = make("TDMATraffic-v0", links="drift", link_delay=delay)
        every = [make(peer), *envs.values()]
        # Taking turns spreads any change in the machine's speed evenly.
        theirs, *ours = np.median([list(map(steps_a_second, every)) for _ in range(ROUNDS)], axis=0)
        for name, rate in zip(envs, ours, strict=True):
            yield Row(
                f"{name}, {kind}",
                f"{rate:,.0f} steps/s",
                f"`{peer}`: {theirs:,.0f}",
                f"{rate / theirs:.2f}×",
            )


def steps_a_second(env: Any) -> float:
    copies = getattr(env, "num_envs", 0)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(196 if copies else 4800)]
    env.step(actions[0])

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not copies and (terminated or truncated):
                env.reset()

    return len(actions) * max(copies, 1) / timed(play)[0]
