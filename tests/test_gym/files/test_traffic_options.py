"""The traffic that the commands' options make, seen through a command that only keeps it."""

import click
import pytest
from click.testing import CliRunner

from support import EXAMPLES, cli
from tdma_gym import InputError, get_pattern, read_network, read_traffic
from tdma_gym.cli.network_options import network_from, network_options
from tdma_gym.cli.traffic_options import TrafficFlags, traffic_options

GREENHOUSE = EXAMPLES / "greenhouse.csv"


def made(*words, network=GREENHOUSE):
    """The traffic, and what was printed."""
    kept = []

    @click.command()
    @click.argument("network")
    @click.option("--seed", default=0)
    @network_options
    @traffic_options(default="periodic")
    def keep(seed, **flags):
        kept.append(TrafficFlags.of(flags).traffic(network_from(flags), seed))

    result = CliRunner().invoke(keep, [str(network), *map(str, words)], catch_exceptions=False)
    return kept[0], result.output


def lives(traffic):
    return set((traffic.deadline - traffic.release).tolist())


def test_a_pattern_has_whole_lives_unless_that_is_switched_off():
    net = read_network(GREENHOUSE)
    usual, said = made()
    assert usual == get_pattern("periodic", whole_lives=True, horizon=815).sample(net, 0)
    assert "The horizon is 815 slots" in said  # so that the last 16 are a fiftieth of it
    assert made("--pattern-option=periods=16")[1] == ""
    whole, said = made("--horizon=20")
    cut, said_of_cut = made("--horizon=20", "--pattern-option=whole_lives=no")
    assert cut == get_pattern("periodic", horizon=20).sample(net, 0)
    share = f"lives of {cut.packets - whole.packets} of {cut.packets} packets"
    assert share in said
    assert share in said_of_cut


def test_the_horizon_suits_the_pattern():
    rare, _ = made("--pattern-option=periods=3100")
    assert (set(rare.node), lives(rare), rare.horizon) == (set(range(7)), {1550, 3100}, 6199)
    assert lives(made("--traffic=sporadic", "--pattern-option=life=100")[0]) == {100}
    busy, _ = made("--pattern-option=periods=2", "--pattern-option=life_shares=20")
    assert lives(busy) == {40}
    assert busy.release.max() > 0.97 * busy.horizon


@pytest.mark.parametrize(
    "columns",
    [["x=east,node=who,y=north,period=T"], ["id,x,y", "node=who,period=T"], ["node,period"]],
)
def test_one_option_names_the_columns_of_both_files(columns, tmp_path):
    header = "id,x,y" if len(columns[0]) < 12 else "id,east,north"
    (tmp_path / "net.csv").write_text(f"{header}\nhub,0,0\na,1,0\nb,0,1\n")
    (tmp_path / "t.csv").write_text("who,T\nb,120\n")
    options = ["--traffic", tmp_path / "t.csv", "--sinks=hub", "--slot-ms=10", "--time-unit=ms"]
    options += ["--life=50", *(f"--columns={text}" for text in columns)]
    traffic, said = made(*options, network=tmp_path / "net.csv")
    assert (traffic.release.tolist(), set(traffic.node), lives(traffic)) == (
        [0, 12, 24, 36],
        {1},
        {5},
    )
    assert said.splitlines() == [f"t.csv: {note}" for note in traffic.notes]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--slot-ms=10"], "--slot-ms describes a table"),
        (["--columns=period=T"], "--columns describes a table"),
        (["--pattern-option=whole_lives=maybe"], "whole_lives=yes or whole_lives=no"),
        (["--pattern-option=periods=100", "--horizon=40"], "no packet's whole life fits"),
    ],
)
def test_options_that_cannot_work_are_refused(words, cause):
    with pytest.raises(InputError, match=cause):
        made(*words)


@pytest.mark.slow
def test_training_reads_a_table_in_the_same_way(tmp_path):
    table = EXAMPLES / "greenhouse-streams.csv"
    given = ["--network", GREENHOUSE, "--traffic", table, "--slot-ms=10", "--horizon=20"]
    cli("train", *given, "--steps=1", "--episodes=2", "--out", tmp_path / "run")
    net = read_network(GREENHOUSE)
    expected = read_traffic(table, net, slot_ms=10, horizon=20)
    assert read_traffic(tmp_path / "run" / "traffic.json", net) == expected
