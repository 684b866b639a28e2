"""Record `priced` as a Minari dataset. Usage: python record_with_minari.py [EPISODES]

Needs `pip install "minari[create,hdf5]"`. The dataset goes to MINARI_DATASETS_PATH, or ~/.minari.
"""

import sys

import gymnasium
import minari

import tdma_baselines

episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
env = gymnasium.make("tdma_gym:TDMATraffic-v0", scenario="paper", traffic="periodic")
recorder = minari.DataCollector(env)
for seed in range(episodes):
    observation, _ = recorder.reset(seed=seed)
    teacher = tdma_baselines.get_scheduler("priced", env.unwrapped.network, env.unwrapped.traffic)
    done = False
    while not done:
        observation, _, done, _, _ = recorder.step(teacher(observation))

dataset = recorder.create_dataset(
    "tdma/periodic-priced-v0",
    eval_env=env,
    algorithm_name="priced",
    description="The priced scheduler, on periodic traffic in networks from the paper scenario.",
)
recorder.close()
print(f"Recorded {dataset.total_episodes} episodes, {dataset.total_steps} steps, as {dataset.id}")
