"""A scoreboard says what was scored, and whatever can be trained can be scored."""

import csv
import re
import warnings
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner

from support import cli
from tdma_baselines import Scoreboard, load_suite, score, upper_bound
from tdma_gym import InputError, Links, get_links, get_pattern, get_scenario, write_network
from tdma_gym.cli import main

NET = get_scenario("small").sample(0)
TRAFFIC = get_pattern("periodic", horizon=12).sample(NET, 0)
QUICK = {"baselines": ["edf"], "episodes": 2}


def bursts(net, horizon, rng):
    """Draw links in which each node's power is 20 dB down in 30% of the slots."""
    return net.snr * np.where(rng.random((horizon, net.nodes, 1)) < 0.3, 0.01, 1)


def key_and_title(board):
    """Return a scoreboard's printed key and the title of its plot, each on one line."""
    texts = str(board).rpartition("\n\n")[2], board.plot().get_suptitle()
    return [" ".join(text.split()) for text in texts]


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({}, ["Objective: the total worth delivered", "The links never change"]),
        (
            {"links": "drift", "link_delay": 3, "objective": {"targets": 0.9}},
            ["worst-node with the target 0.9", "drift by 6 dB", "3 slots late", "drawn once."],
        ),
        ({"links": bursts}, ["the model 'bursts'", "seen at once", "No interval covers that draw"]),
        ({"observation_error_db": 2}, ["an error of 2 dB", "The errors were drawn once."]),
    ],
)
def test_the_key_and_the_plot_name_the_objective_and_the_links(options, phrases, tmp_path):
    score(None, (NET, TRAFFIC), **options, **QUICK).save(tmp_path / "scores.json")
    for text in key_and_title(Scoreboard.load(tmp_path / "scores.json")):
        assert [phrase for phrase in phrases if phrase not in text] == []


def test_only_links_that_scoring_drew_are_said_to_be_drawn():
    for links in ("hopping", get_links(bursts).sample(NET, 12, 0)):
        text = str(score(None, (NET, TRAFFIC), links=links, **QUICK))
        assert "drawn once" not in text
        assert "the same packets and links" in text
    several = score(None, [(NET, TRAFFIC)] * 3, links=bursts, **QUICK)
    assert "drawn once for each network" in str(several)
    assert len(set(several.gaps("edf")[0])) == 3


@pytest.mark.parametrize(("factor", "words"), [(1e-10, "100 dB under"), (1e3, "30 dB above")])
def test_links_in_another_unit_get_a_warning(factor, words):
    def model(net, horizon, rng):
        return factor * bursts(net, horizon, rng)

    links = get_links(model).sample(NET, 12, 0)
    with pytest.warns(UserWarning, match=words):
        upper_bound(NET, traffic=TRAFFIC, links=links)
    with pytest.warns(UserWarning, match=words):
        gymnasium.make("TDMATraffic-v0", links=model).reset(seed=0)
    with pytest.warns(UserWarning, match=words):
        board = score(None, (NET, TRAFFIC, links), **QUICK)
    assert all(words in text for text in key_and_title(board))


def test_deep_fades_dead_links_and_wide_drift_get_none():
    mostly_dead = Links(NET.snr * (np.arange(10) == 0)[:, None, None])
    drawn = [get_links(bursts).sample(NET, 12, 0), mostly_dead, Links(0 * NET.snr[None])]
    drawn += [get_links("drift", sigma_db=40).sample(NET, 3, seed) for seed in range(50)]
    with warnings.catch_warnings(action="error"):
        for links in drawn:
            links.warn_of_unit(NET)


@pytest.mark.parametrize(
    ("suite", "changes"),
    [
        ("paper-drift-late", {"objective": "proportional"}),
        ("near-worst-node", {"objective": "total"}),
        ("near-worst-node", {"objective": {"targets": 0.5}}),
    ],
)
def test_a_suite_with_another_objective_is_scored_as_its_instances_are(suite, changes):
    instances = [replace(one, **changes) for one in load_suite(suite).instances[:2]]
    board = score(None, suite, count=2, **changes, **QUICK)
    assert board.gaps("edf").tolist() == score(None, instances, **QUICK).gaps("edf").tolist()
    assert str(board).startswith(f"Suite custom, from {suite}-v1")
    assert load_suite(suite).checksum[:12] not in str(board)


def test_the_command_scores_a_fair_objective_on_late_links():
    options = ["--links=drift", "--sigma-db=3", "--link-delay=2", "--count=2", "--jobs=1"]
    text = cli("evaluate", "--suite=near-proportional", "--baselines=debt", *options)
    assert "Objective: proportional. The links drift by 3 dB" in text
    assert "2 slots late" in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--suite=paper-drift --link-delay=8", "drift by 6 dB.* 8 slots late"),
        ("--suite=paper-drift-late --links=drift --sigma-db=3", "drift by 3 dB.* 4 slots late"),
    ],
)
def test_a_suite_keeps_the_links_or_the_delay_that_is_not_replaced(options, words):
    quick = ["--baselines=edf", "--count=2", "--jobs=1", "--format=csv"]
    (row,) = csv.DictReader(cli("evaluate", *options.split(), *quick).splitlines())
    assert re.search(words, row["links"])
    assert "give --links" in cli("evaluate", "--suite=paper-retry", "--link-delay=1", fails=True)


@pytest.mark.slow
def test_a_sweeps_folder_is_scored_as_its_seeds(tmp_path):
    folder, options = tmp_path / "sweep", {"baselines": [], "count": 2}
    run = ["--policy=graph", "--traffic=retry", "--steps=0", "--validation-networks=1", "--jobs=1"]
    cli("sweep", "train", *run, "--scenario=small", "--seeds=0-1", "--out", folder)
    listed = score([folder / "small-0", folder / "small-1"], "paper-retry", **options).rows[0]
    swept = score(folder, "paper-retry", **options).rows[0]
    assert (swept.seeds, swept.utility) == (2, listed.utility)
    with pytest.raises(InputError, match="give it alone"):
        score([folder, folder / "small-0"], "paper-retry", **options)

    cli("sweep", "train", *run, "--scenario=paper", "--out", folder)
    command = ["evaluate", f"mine={folder}", "--suite=paper-retry", "--count=1", "--baselines=none"]
    rows = [line.split(",")[1] for line in cli(*command, "--format=csv").splitlines()[1:]]
    assert sorted(rows) == [' paper"', ' small"']
    (folder / "small-1.json").unlink()
    assert "small-1 is not finished" in cli(*command, fails=True)


def test_a_sweep_that_did_not_train_is_refused(tmp_path):
    cli("sweep", "solve", "--scenario=small", "--count=1", "--jobs=1", "--out", tmp_path)
    with pytest.raises(InputError, match="holds no run of training"):
        score(tmp_path, "small")


def test_a_command_shows_a_warning_as_one_plain_line(tmp_path):
    write_network(tmp_path / "net.json", NET)
    np.save(tmp_path / "gains.npy", 1e-10 * NET.snr[None])
    options = [f"--network={tmp_path}/net.json", f"--links={tmp_path}/gains.npy", "--traffic=retry"]
    said = CliRunner().invoke(main, ["evaluate", *options, "--baselines=edf", "--episodes=1"])
    assert "\nWarning: The links are about 100 dB under" in f"\n{said.stderr}"
    assert ".py" not in said.stderr
