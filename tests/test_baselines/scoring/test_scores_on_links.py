"""Schedulers and scores on links that change."""

import itertools
import pickle
from dataclasses import replace

import gymnasium
import numpy as np
import pytest

from support import EXAMPLES, cli, outside_data, slot_value
from tdma_baselines import PerAgent, Player, Scoreboard, WithBound, get_scheduler, load_suite, score
from tdma_baselines.traffic.radios import SnrMatrices
from tdma_baselines.traffic.schedulers import SCHEDULERS
from tdma_baselines.traffic.schedulers.priced import Forecast
from tdma_gym import (
    InputError,
    Links,
    Network,
    Traffic,
    get_links,
    get_pattern,
    get_scenario,
    read_links,
    read_network,
    write_links,
)

ID = "TDMATraffic-v0"
NET = get_scenario("small").sample(0)
TRAFFIC = get_pattern("periodic", horizon=12).sample(NET, 0)
DRIFT = get_links("drift").sample(NET, 12, 0)


@pytest.mark.parametrize("options", [{"links": "drift"}, {"observation_error_db": 6}])
def test_max_weight_picks_the_best_slot_of_the_table_that_it_is_shown(options):
    traffic = Traffic(range(NET.nodes), 0, 1)
    env, scheduler = (
        gymnasium.make(ID, network=NET, traffic=traffic, **options),
        get_scheduler("max-weight", NET, traffic),
    )
    offers = [[-1, *np.flatnonzero(NET.cluster == k)] for k in range(NET.clusters)]
    for seed in range(10):
        seen = env.reset(seed=seed)[0]
        snr = 10 ** (10 * seen["gain"].astype(float).reshape(NET.snr.shape))
        shown = NET.replace(snr=snr * np.where(np.eye(NET.clusters)[NET.cluster], NET.threshold, 1))
        chosen = [offer[place] for offer, place in zip(offers, scheduler(seen), strict=True)]
        best = max(slot_value(shown, slot) for slot in itertools.product(*offers))
        assert slot_value(shown, chosen) == pytest.approx(best)


@pytest.mark.parametrize("name", sorted(SCHEDULERS.keys() - {"local-plan"}))
@pytest.mark.filterwarnings("ignore:this scheduler was made for other powers")
def test_only_informed_acts_on_tables_that_are_not_shown_yet(name):
    def actions(links):
        env = gymnasium.make(ID, network=NET, traffic=TRAFFIC, links=DRIFT, link_delay=2)
        scheduler = get_scheduler(name, NET, TRAFFIC, links=links, link_delay=2)
        seen, chosen = env.reset(seed=0)[0], []
        for _ in range(12):
            chosen.append(scheduler(seen).tolist())
            seen = env.step(chosen[-1])[0]
        return chosen

    other = get_links("drift").sample(NET, 12, 1)
    assert (actions(DRIFT) != actions(other)) == (name == "informed")


@pytest.mark.parametrize(("announced", "gap"), [(True, 0), (False, 0.5)])
def test_priced_uses_announced_tables(announced, gap):
    """Node 1 is worth less and could wait, but its link is about to die. Node 0 can wait."""
    net, traffic = (
        Network([[1e30]] * 2, [0, 0]),
        Traffic([0, 1], 0, 2, [1 + 1e-3, 1], announced=True),
    )
    links = Links([[[1e30], [1e30]], [[1e30], [0]]], announced)
    board = score(None, (net, traffic, links), baselines=["priced", "informed"], episodes=1)
    assert board["priced"].gap_to_bound == pytest.approx(gap, abs=0.01)
    assert board["informed"].gap_to_bound == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("objective", ["total", "worst-node"])
def test_groups_that_are_scheduled_apart_do_as_they_would_together(objective):
    net = Network(NET.snr[1:], NET.cluster[1:])  # one cluster is narrower
    traffic = get_pattern("periodic", horizon=24).sample(net, 0)
    apart = get_links("hopping", channels=[11, 12], offsets=[0, 1, 1]).sample(net, 1)
    boards = [
        score(
            None,
            (net, traffic, links),
            baselines=["debt", "priced"],
            objective=objective,
            episodes=4,
        )
        for links in (apart, Links(apart.snr + 1e-12, True))
    ]
    assert boards[0]["debt"].utility == pytest.approx(boards[1]["debt"].utility, rel=1e-3)
    assert boards[0]["priced"].utility == pytest.approx(boards[1]["priced"].utility, rel=0.04)


@pytest.mark.parametrize("name", ["fixed", "informed"])
def test_a_scheduler_that_plans_with_other_powers_warns(name):
    stale = get_links("drift").sample(NET, 12, 1) if name == "informed" else None
    seen = gymnasium.make(ID, network=NET, traffic=TRAFFIC, links=DRIFT).reset(seed=0)[0]
    get_scheduler(name, NET, TRAFFIC, links=DRIFT)(seen)
    with pytest.warns(UserWarning, match="other powers"):
        get_scheduler(name, NET, TRAFFIC, links=stale)(seen)


def test_the_forecast_agrees_with_drawn_drift():
    net = Network([[20.0, 3], [5, 40]], [0, 1])
    drawn = SnrMatrices.of(net, get_links("drift").sample(net, 200_000, 0).snr)
    usual = SnrMatrices.of(net, net.snr[None])
    weak = np.flatnonzero(
        abs(np.log(drawn.power[:-4, 0, 0, 0] / usual.power[0, 0, 0, 0]) + 1) < 0.1
    )
    shown = usual.power[0] * np.exp([[[-1, 0]], [[0, 0]]])
    forecast = Forecast(usual, DRIFT.law, 4, 0)
    assert forecast.now(9, shown).alone[0, 0, 0] == pytest.approx(
        drawn.alone[weak + 4, 0, 0].mean(), abs=0.015
    )
    assert forecast.now(3, usual.power[0]).alone[0] == pytest.approx(drawn.alone.mean(0), abs=0.015)
    later = [
        future.alone[3, 0, 0]
        for slot in range(9, 300)
        for future in forecast.futures(slot, shown, 4)
    ]
    assert np.mean(later) == pytest.approx(drawn.alone[weak[:-1] + 7, 0, 0].mean(), abs=0.015)


def test_the_two_suites_differ_in_their_delay_alone(tmp_path):
    now, late = load_suite("paper-drift"), load_suite("paper-drift-late")
    assert [replace(one, link_delay=4) for one in now.instances] == late.instances
    assert now.references == late.references
    assert now.checksum != late.checksum
    board = score(None, late, count=3, baselines=["usual", "debt"])
    gaps = [board[name].gap_to_bound for name in ("informed", "priced", "max-weight")]
    assert gaps == sorted(gaps)
    board.save(tmp_path / "scores.json")
    text = str(Scoreboard.load(tmp_path / "scores.json"))
    assert "seen 4 slots late" in text
    assert "informed: told the future" in text
    replace(late, networks=late.networks[:1]).export(tmp_path)
    assert read_links(tmp_path / "0000-links.json", late.networks[0]) == late.instances[0].links
    delayed = score(None, "paper-drift", link_delay=4, count=3, baselines=["max-weight"])
    assert delayed["max-weight"].deadlines_met == board["max-weight"].deadlines_met
    assert "Suite custom, from paper-drift-v1" in str(delayed)


@pytest.mark.parametrize("objective", ["total", "proportional"])
def test_every_kind_of_policy_meets_the_same_links(objective):
    class Batch:
        def act_on_batch(self, seen):
            return seen["alone"].reshape(-1, 3, 3).argmax(2) + 1

    def function(obs):
        return obs["alone"].reshape(3, 3).argmax(1) + 1

    policies = {
        "batch": Batch(),
        "function": function,
        "agents": PerAgent(lambda obs: obs["alone"].argmax() + 1),
    }
    suite = [
        (NET, TRAFFIC, DRIFT),
        (NET, TRAFFIC),
        (NET, TRAFFIC, Links([NET.snr / 9])),
        (NET, TRAFFIC),
    ]
    board = score(policies, suite, baselines=[], objective=objective)
    assert board["batch"].utility == board["function"].utility == board["agents"].utility
    alone = score(function, [suite[1]] * 4, baselines=[], objective=objective)
    assert (alone.gaps("function")[0] == board.gaps("batch")[0]).tolist() == [False, True] * 2


def test_a_wrapper_is_not_paid_the_chances_of_late_links():
    paid = []

    def spy(env):
        return gymnasium.wrappers.TransformReward(env, lambda reward: paid.append(reward) or 0)

    player = Player(lambda obs: [1, 1, 1], wrappers=[spy], env_kwargs={"reward": "dense"})
    score(player, (NET, TRAFFIC), links="drift", link_delay=2, baselines=[], episodes=3)
    assert max(paid) > 0
    assert all(reward == round(reward) for reward in paid)


def test_errors_of_observation_cost_only_those_that_look():
    suite = load_suite("paper-periodic")
    exact, rough = (
        score(
            None,
            suite,
            count=6,
            baselines=["priced", "max-weight", "random"],
            observation_error_db=error,
        )
        for error in (0, 8)
    )
    assert rough["random"].utility == exact["random"].utility
    for name in ("priced", "max-weight"):
        assert rough[name].gap_to_bound > exact[name].gap_to_bound + 0.02
    assert "an error of 8 dB" in str(rough)
    assert suite.checksum[:12] in exact.to_csv()
    assert suite.checksum[:12] not in rough.to_csv()


def test_with_bound_refuses_links_that_an_environment_does_not_show():
    class Around(gymnasium.Env):
        def __init__(self, links):
            self.inner = gymnasium.make(ID, network=NET, traffic=TRAFFIC, links=links).unwrapped
            self.network, self.reset, self.step = NET, self.inner.reset, self.inner.step
            self.episode = self.inner.episode

        traffic = TRAFFIC

    def last_info(links):
        env = WithBound(Around(links))
        env.reset(seed=0)
        return [env.step([1, 2, 3]) for _ in range(12)][-1][4]

    assert last_info(None)["gap"] > 0
    with pytest.raises(InputError, match="must show `instance`"):
        last_info(DRIFT)


def test_the_commands(tmp_path):
    office = [EXAMPLES / "office.csv", "--clusters=3", "--horizon=16", "--episodes=1"]
    late = cli("traffic", *office, "--links=drift", "--sigma-db=3", "--link-delay=2")
    assert "drift by 3 dB" in late
    assert "informed" in late
    assert "An episode of informed" not in late
    assert "channels 15, 20" in cli("traffic", *office, "--hopping=15,20", "--offsets=0,1,0")
    net = read_network(office[0], 3)
    write_links(tmp_path / "dead.json", net, Links([0 * net.snr]))
    dead = cli(
        "evaluate", "--traffic=retry", "--network", *office, "--links", tmp_path / "dead.json"
    )
    assert "more than 0.1%" in dead or "more than 0.0%" in dead
    for options, cause in [
        (["--link-delay=2"], "needs links that change"),
        (["--coherence=2"], "is for --links drift"),
        (["--offsets=0,1,2"], "for --hopping"),
        (["--hopping=15,x"], "whole numbers"),
        (["--hopping=15", "--offsets=0"], "1 offsets, for 3 clusters"),
        (["--hopping=15", "--links=drift"], "either"),
        (["--links=wobble"], "no such file"),
    ]:
        assert cause in cli("traffic", *office, *options, fails=True)
    assert "need traffic" in cli("evaluate", "--links=drift", fails=True)


@pytest.mark.slow
def test_hopping_on_the_grenoble_trace():
    options = [
        outside_data("deployments/grenoble.k7.gz"),
        "--clusters=5",
        "--episodes=1",
        "--horizon=16",
    ]
    printed = cli("traffic", *options, "--hopping=15,25,26,20")
    assert "hop over the channels 15, 25, 26, 20" in printed
    assert "leaves out" not in printed
    assert "channel 27" in cli("traffic", *options, "--hopping=15,27", fails=True)


def test_a_suite_can_be_cut_or_changed_by_the_lists_of_its_parts():
    suite = load_suite("paper-drift-late")
    lists = ("networks", "references", "traffics", "prices", "kinds", "objectives", "links")
    cut = replace(suite, **{name: getattr(suite, name)[1:3] for name in lists})
    assert cut.instances == suite.instances[1:3]
    assert replace(suite, networks=suite.networks[:2]).instances == suite.instances[:2]
    assert replace(cut, link_delay=0).instances == load_suite("paper-drift").instances[1:3]
    assert pickle.loads(pickle.dumps(cut)).instances == cut.instances
    assert repr(cut) == (
        "<TrafficSuite paper-drift-late-v1: 2 instances, objective total, "
        f"changing links seen 4 slots late, checksum {suite.checksum[:12]}>"
    )
