"""Scoring policies that have one agent for each cluster."""

import json

import numpy as np
import pytest

from support import EXAMPLES, cli
from tdma_baselines import LocalPlan, PerAgent, get_scheduler, score
from tdma_baselines.scoring.traffic.suites import traffic_suite_of
from tdma_gym import InputError, get_pattern, get_scenario, parallel_env


@pytest.fixture(scope="module")
def suite():
    """Four small instances of three clusters, of unlike sizes and patterns."""
    pairs = []
    for seed, (pattern, nodes, horizon) in enumerate(
        [
            ("periodic", [3, 1, 2], 12),
            ("sporadic", [3, 0, 2], 12),
            ("sporadic", [3, 3, 3], 9),
            ("retry", [2, 2, 1], 9),
        ]
    ):
        net = get_scenario("small", nodes=nodes).sample(seed)
        pairs.append((net, get_pattern(pattern, horizon=horizon).sample(net, seed)))
    return traffic_suite_of(pairs, None, jobs=1)


def fullest(obs):
    """Send from the agent's node that holds the most packets."""
    return obs["held"].argmax() + 1


def test_every_form_of_one_rule_gets_the_same_draws_and_score(suite):
    class Batched:
        def act_locally(self, views):
            assert (views["cluster"] == views["cluster"][0]).all()
            assert all(array.base is None for array in views.values())
            return views["held"].argmax(axis=1) + 1

    class Central:
        def act_on_batch(self, obs):
            return obs["held"].reshape(len(obs["held"]), 3, -1).argmax(axis=2) + 1

    local = {
        "shared": PerAgent(fullest),
        "list": PerAgent([fullest] * 3),
        "dict": PerAgent({f"cluster_{k}": fullest for k in (2, 0, 1)}),
        "masked": PerAgent(lambda obs, mask: fullest(obs)),
        "batched": Batched(),
    }
    central = {"one": lambda obs: obs["held"].reshape(3, -1).argmax(axis=1) + 1, "many": Central()}
    board = score(local | central, suite, baselines=[])
    assert len({(row.utility, row.deadlines_met) for row in board.rows}) == 1
    assert {row.name for row in board.rows if row.local} == local.keys()
    assert "shared (local)" in str(board)
    assert "many (local)" not in str(board)


def test_the_baseline_is_what_its_agents_do_alone(suite):
    board = score({"agents": PerAgent(LocalPlan()), "batched": LocalPlan()}, suite)
    assert board["local-plan"].local
    assert not board["max-weight"].local
    assert board["local-plan"].utility == board["agents"].utility == board["batched"].utility
    assert board["random"].utility < board["local-plan"].utility < board["priced"].utility


def test_an_agent_is_handed_only_its_own_observation_info_and_state(suite):
    space = parallel_env(network=suite.networks[0], history=2).observation_space("cluster_0")
    calls = []

    def agent_of(cluster):
        def agent(obs, info, mask, state):
            assert obs in space
            assert obs["cluster"].argmax() == cluster
            assert info.keys() == {"action_mask", "ack", "success"}
            assert np.array_equal(mask, obs["action_mask"])
            assert state == [cluster] * int(obs["slot"][0])
            state.append(cluster)
            calls.append(cluster)
            return (0, state) if cluster else 0

        return agent

    policy = PerAgent([*map(agent_of, range(3))], state=[], env_kwargs={"history": 2})
    board = score(policy, suite, baselines=[], count=1, episodes=2)
    assert calls == [0, 1, 2] * 24
    assert board["agents"].utility == 0
    assert "with history=2" in str(board)


def test_a_state_that_is_returned_is_handed_back(suite):
    def counting(obs, state=0):
        return state % 2 + 1, state + 1

    policies = {"state": counting, "clock": lambda obs: obs["slot"] % 2 + 1}
    board = score({name: PerAgent(one) for name, one in policies.items()}, suite, baselines=[])
    assert board["state"].utility == board["clock"].utility > 0


class Gives:
    """A local policy whose actions are a given function of the batch's size."""

    def __init__(self, actions):
        self.act_locally = lambda views: actions(len(views["slot"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PerAgent([fullest] * 2), "but the agents are"),
        (lambda: PerAgent({"a": fullest}), r"policies for \['a'\]"),
        (lambda: PerAgent(3), "functions of an agent's observation"),
        (lambda: PerAgent(fullest, env_kwargs={"traffic": "retry"}), "cannot set traffic"),
        (lambda: PerAgent(lambda obs: 4), "cluster_0 must be one number from 0 to 3"),
        (lambda: PerAgent(lambda obs: (1, "memory")), "a parameter named state"),
        (lambda: PerAgent(LocalPlan(), env_kwargs={"flat": True}), "not flat"),
        (lambda: Gives(lambda rows: 1), "act_locally's actions must have the shape"),
        (lambda: Gives(lambda rows: [0.5] * rows), "whole numbers"),
        (lambda: Gives(lambda rows: [4] * rows), "from 0 to 3"),
    ],
)
def test_a_bad_local_policy_is_refused(suite, make, message):
    with pytest.raises(InputError, match=message):
        score(make(), suite, baselines=[])


def test_a_local_policy_is_not_taken_for_a_central_one(suite):
    with pytest.raises(InputError, match="fullest: this policy plays traffic"):
        score(PerAgent(fullest), "small", count=1)
    with pytest.raises(InputError, match="plays one agent"):
        get_scheduler("local-plan", suite.networks[0], suite.traffics[0])


def test_the_command_scores_a_local_policy(tmp_path, monkeypatch):
    (tmp_path / "my_agents.py").write_text(
        "from tdma_baselines import PerAgent\npolicy = PerAgent(lambda obs: 1)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    network = ("--network", EXAMPLES / "office.csv", "--clusters", 3, "--traffic", "retry")
    printed = cli("evaluate", "my_agents:policy", *network, "--baselines", "local-plan", "--json")
    rows = json.loads(printed)["rows"]
    assert {row["name"]: row["local"] for row in rows} == {
        "my_agents:policy": True,
        "local-plan": True,
    }
