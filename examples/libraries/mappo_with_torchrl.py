"""MAPPO with TorchRL. Usage: python mappo_with_torchrl.py [UPDATES]

Needs `pip install torchrl`. All agents share one actor, which sees a single agent's observation.
The critic sees the central state, and is used only in training.
"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import tdma_baselines
import tdma_gym

UPDATES = int(sys.argv[1]) if len(sys.argv) > 1 else 30
STEPS, EPOCHS, MINIBATCH = 480, 4, 120
OPTIONS = {"flat": True, "history": 1}

torch.manual_seed(0)
torch.set_num_threads(1)
# TorchRL stacks the agents' arrays under the key "cluster".
agents = tdma_gym.parallel_env(traffic="periodic", team_reward=False, **OPTIONS)
env = PettingZooWrapper(agents, return_state=True, seed=0)
VIEW, MASK = ("cluster", "observation", "observation"), ("cluster", "action_mask")
LOGITS, VALUE = ("cluster", "logits"), ("cluster", "value")
ENDS = {"done": ("cluster", "done"), "terminated": ("cluster", "terminated")}

clusters, choices = env.observation_spec[MASK].shape
network = MLP(env.observation_spec[VIEW].shape[-1], choices, num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictModule(network, [VIEW], [LOGITS]),
    in_keys={"logits": LOGITS, "mask": MASK},
    out_keys=[env.action_key],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
values = MLP(agents.state_space.shape[0], (clusters, 1), num_cells=[64, 64])
critic = TensorDictModule(values, ["state"], [VALUE])

advantage = GAE(gamma=0.5, lmbda=0.5, value_network=critic)
advantage.set_keys(reward=env.reward_key, value=VALUE, **ENDS)
loss = ClipPPOLoss(actor, critic, normalize_advantage=True, normalize_advantage_exclude_dims=[-2])
loss.set_keys(action=env.action_key, value=VALUE)
optimizer = torch.optim.Adam(loss.parameters(), 2e-3)

for batch in Collector(env, actor, frames_per_batch=STEPS, total_frames=UPDATES * STEPS):
    with torch.no_grad():
        advantage(batch)
    for _ in range(EPOCHS):
        for rows in torch.randperm(STEPS).split(MINIBATCH):
            terms = loss(batch[rows])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            optimizer.step()


@torch.no_grad()
def greedy(obs, mask):
    logits = network(torch.as_tensor(obs["observation"]))
    return logits.masked_fill(torch.as_tensor(mask == 0), -torch.inf).argmax().item()


policy = tdma_baselines.PerAgent(greedy, env_kwargs=OPTIONS, name="mappo")
board = tdma_baselines.score(policy, "paper-periodic", count=50, baselines=["local-plan", "random"])
print(board)
