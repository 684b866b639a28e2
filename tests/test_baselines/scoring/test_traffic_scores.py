import gc
import json

import numpy as np
import pytest

from support import EXAMPLES, SAMPLES, cli, outside_data
from tdma_baselines import Player, Scoreboard, get_scheduler, load_suite, score
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.traffic import suites as traffic_suites
from tdma_gym import (
    InputError,
    Network,
    Traffic,
    get_pattern,
    get_scenario,
    read_network,
    read_traffic,
)

NETS = [get_scenario("small").sample(seed) for seed in range(3)]
SUITE = [(net, get_pattern("periodic", horizon=12).sample(net, 0)) for net in NETS]


def first_holder(obs, mask):
    return [int(row[1:].argmax()) + 1 for row in mask]


def test_the_same_choices_get_the_same_score_however_they_are_given():
    net, traffic = SUITE[0]
    scheduler = get_scheduler("max-weight", net, traffic)
    policies = {
        "function": lambda obs: scheduler(obs),
        "scheduler": scheduler,
        "player": Player(scheduler),
    }
    board = score(policies, (net, traffic), baselines=["max-weight"], episodes=4)
    assert len({(row.utility, row.deadlines_met) for row in board.rows}) == 1
    other = score(None, (net, traffic), baselines=["max-weight"], seed=1, episodes=4)
    assert other["max-weight"].utility != board["max-weight"].utility


def test_the_columns_on_a_certain_channel():
    net = Network([[1e12], [1e12]], [0, 0])
    traffic = Traffic([0, 0, 1, 1], [0, 1, 0, 2], [1, 2, 1, 3], [1, 1, 3, 1])
    row = score(first_holder, [(net, traffic)], baselines=[])["first_holder"]
    assert (row.utility, row.throughput, row.gap_to_bound) == pytest.approx((3, 0.5, 0.4), abs=2e-3)
    assert (row.deadlines_met, row.worst_node_met) == (0.75, 0.5)


def test_a_planner_of_frames_has_its_frame_repeated():
    suite = [(net, get_pattern("retry").sample(net)) for net in NETS]
    board = score(lambda net: net.candidates.T, suite, baselines=[], episodes=300)
    mean = np.mean([net.utility(net.candidates.T) for net in NETS])
    assert board["policy"].utility == pytest.approx(mean, rel=0.02)
    assert "one frame, repeated" in str(board)


def test_a_policy_is_handed_nothing_that_leads_to_hidden_packets():
    net, seen = NETS[0], []

    def spy(obs, info):
        seen.append(len(seen))
        waiting, visited = [obs, info], set()
        while waiting:
            thing = waiting.pop()
            assert isinstance(thing, dict | tuple | str | np.ndarray | np.generic | None), thing
            if isinstance(thing, np.ndarray):
                assert thing.base is None or thing.base.size <= sum(a.size for a in obs.values())
            elif id(thing) not in visited:
                visited.add(id(thing))
                waiting += [part for part in gc.get_referents(thing) if not isinstance(part, type)]
        assert not obs["coming"].any()
        for array in obs.values():
            array[:] = 0  # and it cannot spoil the record
        return [1, 1, 1]

    suite = [(net, get_pattern("sporadic").sample(net, 0))]
    board = score({"spy": spy, "plain": lambda obs: [1, 1, 1]}, suite, baselines=[], episodes=1)
    assert len(seen) == 60
    assert board["spy"].utility == board["plain"].utility


def test_a_wrong_bound_is_never_published():
    suite = traffic_suites.traffic_suite_of(SUITE, None, jobs=1)
    suite.references[0] = suite.references[0]._replace(bound=1.0)
    with pytest.raises(RuntimeError, match="the bound is wrong"):
        score(None, suite, baselines=["edf"])


def test_boards_are_saved_and_opened(tmp_path):
    board = score({"two": [first_holder] * 2}, SUITE, baselines=["edf"])
    for name in ("b.json", "b.csv", "b.md", "b.png"):
        board.save(tmp_path / name)
    assert Scoreboard.load(tmp_path / "b.json").rows == board.rows
    stored = json.loads((SAMPLES / "scores-2.json").read_text())["rows"]
    for row in stored:
        opened = Scoreboard.load(SAMPLES / "scores-2.json")[row["name"]]
        assert opened.deadlines_met == pytest.approx(row["deadlines_met"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"suite": SUITE, "baselines": ["optimal"]}, "choose from max-weight"),
        ({"suite": SUITE[0][1]}, "a Network, an Instance"),
        ({"suite": SUITE, "samples": []}, "samples must be"),
        ({"suite": SUITE, "draws": 10}, "simulation is for frames"),
        ({"suite": [SUITE[0], NETS[0]]}, "must be a pair"),
        ({"suite": "small", "episodes": 2}, "episodes are for traffic"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        score(**arguments)


@pytest.mark.parametrize(
    ("name", "size", "checksum"),
    [
        ("paper-retry", 100, "13a6480b7d7e"),
        ("paper-periodic", 200, "46042f78e091"),
        ("paper-sporadic", 200, "eb1d327a2e77"),
        ("bluetooth-periodic", 20, "2fbeb9216a9c"),
    ],
)
def test_the_frozen_suites(name, size, checksum):
    suite = load_suite(name)
    assert (len(suite.traffics), suite.checksum[:12]) == (size, checksum)
    assert all(
        one.best <= one.bound if one.proved else one.best is None for one in suite.references
    )
    assert all(known.proved == (name == "paper-retry") for known in suite.references)
    assert ("only a bound" in cli("suites", name)) == (name != "paper-retry")
    assert suites.verify_suite(suite.id, jobs=1, count=1) == []


def test_building_verifying_and_exporting_a_suite(tmp_path, monkeypatch):
    name = "paper-sporadic-v1"
    shipped = load_suite(name)
    monkeypatch.setitem(suites.TRAFFIC_SIZES, name, 2)
    path = suites.build_suite(name, tmp_path, jobs=1)
    shipped.export(tmp_path)
    net = read_network(tmp_path / "0001.json")
    assert read_traffic(tmp_path / "0001-traffic.json", net) == shipped.traffics[1]
    monkeypatch.setattr(suites, "FOLDER", tmp_path)
    cached = suites._load  # which has the networks' suite
    monkeypatch.setattr(
        suites, "_load", lambda id: (cached.__wrapped__ if id == name else cached)(id)
    )
    built = load_suite(name)
    assert built.references[1].bound == pytest.approx(shipped.references[1].bound, rel=1e-3)
    content = json.loads(path.read_text())
    content["bound"][1] *= 0.999
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="checksum"):
        load_suite(name)
    monkeypatch.setattr(suites, "checksum", lambda *_: content["checksum"])
    (fault,) = suites.verify_suite(name, jobs=1)
    assert "network 1" in fault


def test_the_command_on_a_table_of_flows(tmp_path):
    files = [EXAMPLES / "greenhouse.csv", "--traffic", EXAMPLES / "greenhouse-flows.csv"]
    text = cli("traffic", *files, "--horizon=8", "--show=edf")
    assert "No policy can expect to deliver more than" in text
    assert "An episode of edf" in text
    cli("traffic", *files, "--horizon=8", "--out", tmp_path / "t.png", "--out", tmp_path / "s.json")
    assert (tmp_path / "t.png").read_bytes()[:4] == b"\x89PNG"
    assert Scoreboard.load(tmp_path / "s.json")["priced"].gap_to_bound < 0.1
    assert "no such file" in cli("traffic", files[0], "--traffic=bursty", fails=True)
    assert "NAME=NUMBER" in cli("traffic", files[0], "--pattern-option=periods=x", fails=True)


def test_evaluate():
    rows = json.loads(cli("evaluate", "--suite=paper-retry", "--count=1", "--jobs=1", "--json"))[
        "rows"
    ]
    assert {"priced", "max-weight", "edf", "fixed", "random"} <= {row["name"] for row in rows}
    own = ["--network", EXAMPLES / "greenhouse.csv", "--baselines=edf"]
    text = cli("evaluate", *own, "--traffic=periodic", "--pattern-option=periods=2,3", "--hidden")
    assert "deadlines" in text
    assert "give --traffic" in cli("evaluate", *own, "--horizon=5", fails=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "clusters"), [("intel_lab.txt", 6), ("iotlab_grenoble.csv", 25)])
def test_the_command_on_real_deployments(name, clusters):
    path = outside_data(f"deployments/{name}")
    options = [f"--clusters={clusters}", "--time-limit=3", "--horizon=16", "--episodes=1", "--json"]
    rows = {row["name"]: row for row in json.loads(cli("traffic", path, *options))["rows"]}
    assert 0 < rows["max-weight"]["gap_to_bound"] < rows["random"]["gap_to_bound"]
    assert clusters < 25 or "hill-climbing" in rows["max-weight"]["aid"]


def test_one_network_has_intervals_from_its_episodes():
    suite = traffic_suites.traffic_suite_of(SUITE[:1], None, jobs=1)
    truth = score(None, suite, baselines=["edf"], episodes=600)["edf"].gap_to_bound
    rows = [score(None, suite, baselines=["edf"], episodes=8, seed=k)["edf"] for k in range(1, 21)]
    assert sum(row.interval[0] < truth < row.interval[1] for row in rows) >= 16
    assert "too few to rank" in str(score(None, suite, baselines=["edf"], episodes=1))
    with pytest.raises(InputError, match="instance 1 has no packet"):
        score(None, [SUITE[0], (NETS[0], Traffic([], [], [], horizon=2))])
