"""IPPO with SuperSuit and Stable-Baselines3. Usage: python ippo_with_supersuit.py [STEPS]

Needs `pip install supersuit`. To PPO, each agent is one more copy of the environment. So all agents
share one actor and one critic, which both see a single agent's observation. STEPS counts each
agent's steps.
"""

import sys

import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import tdma_baselines
import tdma_gym

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000

# With its own reward, an agent can tell more easily what its action was worth.
agents = tdma_gym.parallel_env(traffic="periodic", flat=True, history=1, team_reward=False)
envs = supersuit.pettingzoo_env_to_vec_env_v1(agents)
envs = supersuit.concat_vec_envs_v1(envs, 8, base_class="stable_baselines3")
# PPO(seed=...) fails on SuperSuit's environments, so we seed the two apart.
envs.venv.reset(seed=0)
set_random_seed(0)

envs = VecNormalize(envs, norm_obs_keys=["observation"], gamma=0.5)
model = PPO("MultiInputPolicy", envs, 2e-3, n_steps=96, batch_size=512, n_epochs=4, gamma=0.5)
model.learn(STEPS)

policy = tdma_baselines.PerAgent(model, name="ippo")
board = tdma_baselines.score(policy, "paper-periodic", count=50, baselines=["local-plan", "random"])
print(board)
