import itertools

import gymnasium
import numpy as np
import pytest
import torch

import tdma_gym
from support import awkward_traffic, slot_value
from tdma_gym import InputError, Network, get_pattern, get_scenario
from tdma_gym.envs.agents import WithLocalViews
from tdma_training.traffic.dispatcher import Dispatcher
from tdma_training.traffic.local import LocalDispatcher
from tdma_training.traffic.policy import LocalPolicy, TrafficPolicy
from tdma_training.traffic.slots import SendingTerms, choose_in_turn, measure, read_links

ENV_ID = "tdma_gym:TDMATraffic-v0"
each_kind = pytest.mark.parametrize("kind", [Dispatcher, LocalDispatcher])


def lively(kind):
    """Build a network with noisy weights, since untrained outputs near zero would hide mistakes."""
    torch.manual_seed(0)
    network = kind(width=4, rounds=8).requires_grad_(False)
    for weights in network.parameters():
        weights += 0.1 * torch.randn_like(weights)
    return network


def observed(copies=1, silent_slots=5, **arguments):
    env = WithLocalViews(gymnasium.make_vec(ENV_ID, copies, **arguments))
    observation, _ = env.reset(seed=0)
    for _ in range(silent_slots):
        observation, *_ = env.step(np.zeros(env.action_space.shape, int))
    return {key: torch.as_tensor(array) for key, array in observation.items()}


def test_a_plan_is_measured_as_equation_5_says():
    net = get_scenario("small").sample(3)
    net = net.replace(weights=np.linspace(1, 3, net.nodes))
    links = read_links(observed(network=net))
    weight = torch.tensor(net.weights, dtype=torch.float32).view(3, 3, 1)
    plan = torch.rand(3, 3, 1, generator=torch.Generator().manual_seed(0)) / 3

    def mean_value(plan):
        chances = np.column_stack([1 - plan.sum((1, 2)), plan[..., 0]])
        return sum(
            chances[range(3), picks].prod()
            * slot_value(net, [3 * k + pick - 1 for k, pick in enumerate(picks) if pick])
            for picks in itertools.product(range(4), repeat=3)
        )

    success, harm = measure(plan, weight, links)
    for cluster, node in itertools.product(range(3), repeat=2):
        silent = plan.clone()
        silent[cluster] = 0
        sending = silent.clone()
        sending[cluster, node] = 1
        added = (weight * success - harm)[cluster, node].item()
        assert added == pytest.approx(mean_value(sending) - mean_value(silent), abs=1e-3)

    # Picking in turn never does worse than the plan's mean.
    terms = SendingTerms(weight, penalty=0 * weight, holds=1 + 0 * weight)
    choice = choose_in_turn(plan, terms, links, None, greedy=True)
    slot = [3 * k + pick - 1 for k, pick in enumerate(choice.actions[0].tolist()) if pick]
    assert slot_value(net, slot) >= mean_value(plan)


@each_kind
def test_samples_follow_the_chances_that_ppo_is_given(kind):
    network = lively(kind)
    network.sharpness.fill_(-2)
    one = observed(scenario="small", clusters=2, traffic="retry", silent_slots=1)
    actions = torch.tensor(list(itertools.product(range(4), repeat=2)))

    def repeated(times):
        return {key: value.repeat_interleave(times, 0) for key, value in one.items()}

    chances = network(repeated(16), actions).choice.log_prob.exp()
    drawn = network(repeated(4000)).choice.actions
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    assert chances.max() < 0.7
    frequencies = (drawn[:, None] == actions).all(2).float().mean(0)
    torch.testing.assert_close(frequencies, chances, atol=0.03, rtol=0)


@each_kind
def test_relabelling_nodes_and_scaling_weights_change_nothing(kind):
    network, net = lively(kind), get_scenario("paper").sample(1)
    traffic = get_pattern("periodic").sample(net, 1)
    order = np.arange(20).reshape(4, 5)[:, ::-1].ravel()  # its own inverse
    other = Network(net.snr[order], net.cluster, net.slots, weights=np.full(20, 1024.0))
    mirrored = traffic.replace(node=order[traffic.node], rates=traffic.rates[order])
    ours = network(observed(network=net, traffic=traffic), greedy=True)
    theirs = network(observed(network=other, traffic=mirrored), greedy=True)
    assert ours.choice.actions.any()
    assert ((6 - theirs.choice.actions) % 6).tolist() == ours.choice.actions.tolist()
    torch.testing.assert_close(theirs.waiting / 1024, ours.waiting, atol=1e-3, rtol=1e-3)


@each_kind
@pytest.mark.parametrize("seed", range(10))
def test_awkward_instances_get_finite_numbers_and_no_empty_sender(kind, seed):
    net, traffic = awkward_traffic(seed)
    shown = {"queue_depth": 1 + seed % 6, "lookahead": 1 + seed % 3}
    observation = observed(4, seed % traffic.horizon, network=net, traffic=traffic, **shown)
    network = lively(kind).requires_grad_(True)
    choice, waiting, gain, prices = network(observation)
    (choice.log_prob + choice.entropy + waiting + gain + prices.sum(1)).sum().backward()
    assert all(weights.grad.isfinite().all() for weights in network.parameters())
    assert observation["local_action_mask"].gather(2, choice.actions[..., None]).all()


def test_a_batch_gets_the_actions_of_its_rows():
    policy = TrafficPolicy(lively(Dispatcher))
    batch = {key: value.numpy() for key, value in observed(40, scenario="bluetooth").items()}
    rows = [policy({key: array[row] for key, array in batch.items()}) for row in (0, 39)]
    assert policy(batch).shape == (40, 10)
    assert policy(batch)[[0, 39]].tolist() == np.array(rows).tolist()


def test_agents_act_as_they_did_in_training():
    network = lively(LocalDispatcher)
    policy, net = LocalPolicy(network), get_scenario("paper", nodes=[5, 2, 4, 3]).sample(0)
    instance = {"network": net, "traffic": get_pattern("sporadic").sample(net, 0), "fading_seed": 0}
    agents = tdma_gym.parallel_env(network=net)
    vector = WithLocalViews(gymnasium.make_vec(ENV_ID, 1, network=net))
    views, _ = agents.reset(seed=0, options=instance)
    central, _ = vector.reset(seed=0, options=instance)
    sent = 0
    for _ in range(20):
        actions = {agent: policy(view) for agent, view in views.items()}
        tensors = {key: torch.as_tensor(array) for key, array in central.items()}
        assert network(tensors, greedy=True).choice.actions.tolist() == [list(actions.values())]
        views, *_ = agents.step(actions)
        central, *_ = vector.step(np.array([list(actions.values())]))
        sent += np.count_nonzero(list(actions.values()))
    assert sent > 10


def test_the_wrong_observation_is_refused():
    central, local = TrafficPolicy(lively(Dispatcher)), LocalPolicy(lively(LocalDispatcher))
    with pytest.raises(InputError, match="plays TDMATraffic-v0"):
        central(gymnasium.make("tdma_gym:TDMANode-v0").reset(seed=0)[0])
    with pytest.raises(InputError, match="not one agent's view"):
        central(tdma_gym.parallel_env().reset(seed=0)[0]["cluster_0"])
    with pytest.raises(InputError, match="plays an agent of parallel_env"):
        local(gymnasium.make(ENV_ID).reset(seed=0)[0])
