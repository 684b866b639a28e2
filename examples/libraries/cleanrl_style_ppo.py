"""PPO with masks in one file, in CleanRL's style. Usage: python cleanrl_style_ppo.py [UPDATES]

It uses Gymnasium's default autoreset mode. There, the step after an episode's last only resets
that copy: its action is ignored and its reward is 0, so it is left out of the loss.
"""

import sys

import gymnasium
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical, Independent

import tdma_baselines
import tdma_gym

UPDATES = int(sys.argv[1]) if len(sys.argv) > 1 else 300
COPIES, STEPS, EPOCHS, MINIBATCH = 64, 49, 4, 256
GAMMA, LAMBDA, CLIP, RATE = 0.5, 0.5, 0.2, 1e-3  # a slot's choice matters most in that slot

torch.manual_seed(0)
torch.set_num_threads(1)
envs = tdma_gym.FlatWithMask(gymnasium.make_vec("TDMATraffic-v0", COPIES, traffic="periodic"))
envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
choices = envs.single_action_space.nvec  # the same number for each cluster


def mlp(outputs):
    inputs = envs.single_observation_space["obs"].shape[0]
    layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(64, outputs))


actor, critic = mlp(choices.sum()), mlp(1)
parameters = [*actor.parameters(), *critic.parameters()]
optimizer = torch.optim.Adam(parameters, RATE, eps=1e-5)


def distribution(obs, mask):
    """One choice for each cluster."""
    logits = actor(obs).masked_fill(~mask, -1e9)
    return Independent(Categorical(logits=logits.unflatten(-1, (len(choices), -1))), 1)


def tensors(observation):
    return torch.as_tensor(observation["obs"]), torch.as_tensor(observation["mask"])


@torch.no_grad()
def collect(observation, done):
    """A batch of the steps that count, and where the copies stand after it."""
    rows = []
    for _ in range(STEPS):
        (obs, mask), counts = tensors(observation), ~done
        choice = distribution(obs, mask)
        action = choice.sample()
        observation, reward, terminated, _, _ = envs.step(action.numpy())  # it never truncates
        reward, done = torch.as_tensor(reward, dtype=torch.float32), torch.as_tensor(terminated)
        rows.append((obs, mask, action, choice.log_prob(action), reward, done, counts))
    obs, mask, action, log_prob, reward, ended, counts = map(torch.stack, zip(*rows, strict=True))

    value = critic(torch.cat([obs, tensors(observation)[0][None]]))[..., 0]
    advantage = torch.zeros_like(value)
    for step in reversed(range(STEPS)):
        later = value[step + 1] + LAMBDA * advantage[step + 1]
        advantage[step] = reward[step] + GAMMA * later * ~ended[step] - value[step]
    columns = obs, mask, action, log_prob, advantage[:-1], (advantage + value)[:-1]
    return [column[counts] for column in columns], observation, done


def learn(obs, mask, action, old_log_prob, advantage, target):
    advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
    choice = distribution(obs, mask)
    ratio = (choice.log_prob(action) - old_log_prob).exp()
    gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
    error = (critic(obs)[:, 0] - target) ** 2
    optimizer.zero_grad()
    (0.5 * error - gain - 0.01 * choice.entropy()).mean().backward()
    nn.utils.clip_grad_norm_(parameters, 0.5)
    optimizer.step()


observation, done = envs.reset(seed=0)[0], torch.zeros(COPIES, dtype=torch.bool)
for update in range(UPDATES):
    batch, observation, done = collect(observation, done)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(batch[0])).split(MINIBATCH):
            learn(*(column[rows] for column in batch))
    if update % 20 == 0:
        print(f"update {update}: mean return {np.mean(envs.return_queue):.2f}")


def greedy(observation):
    return distribution(*tensors(observation)).mode.numpy()


player = tdma_baselines.Player(greedy, wrappers=[tdma_gym.FlatWithMask], name="cleanrl-style")
board = tdma_baselines.score(player, "paper-periodic", count=50, baselines=["random"])
print(board)
