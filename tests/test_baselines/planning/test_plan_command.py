"""`plan` and `recheck` as commands, and tables of cells as files and as policies."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from support import EXAMPLES, SAMPLES, cli
from tdma_baselines import check_cells, score
from tdma_gym import (
    Cells,
    Flows,
    InputError,
    Network,
    read_cells,
    read_flows,
    read_network,
    read_traffic,
    write_cells,
)
from tdma_gym.cli import main

SITE = EXAMPLES / "greenhouse.csv"
NO_HURRY = "--time-limit=inf"  # so that a verdict depends only on its seed
FLOWS = ["--traffic", EXAMPLES / "greenhouse-reports.csv", "--slot-ms=10"]
BUSY = ["--traffic=periodic", "--pattern-option=periods=3", "--pattern-option=life_shares=1"]
NET = Network([[1e30, 0], [1e30, 0], [0, 1e30]], [0, 0, 1], node_ids=["007", "12", "=b"])


def run(status, *arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def not_met(*arguments):
    return run(3, *arguments).stdout


def refusal(*arguments):
    """The last line: notes on how the files were read may come before it."""
    return run(1, *arguments).stderr.splitlines()[-1]


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_cells_are_planned_rechecked_and_scored(suffix, tmp_path):
    path, hopping = tmp_path / f"cells{suffix}", ["--hopping=15,25", "--offsets=1,0"]
    printed = cli(
        "plan", NO_HURRY, SITE, *FLOWS, *hopping, "--out", path, "--out", tmp_path / "cells.png"
    )
    assert printed.startswith("Verdict: met, by floors")
    assert cli("recheck", SITE, path, *FLOWS) == printed
    assert "fall short" in not_met("recheck", SITE, path, *FLOWS, "--noise-dbm=-62")
    scoring = ["evaluate", path, "--network", SITE, *FLOWS, "--baselines=none", "--episodes=50"]
    row = json.loads(cli(*scoring, *hopping, "--json"))["rows"][0]
    assert row["deadlines_met"] > 0.98
    assert "for --hopping 15,25" in refusal(*scoring)
    assert "for --offsets 1,0" in refusal(*scoring, "--hopping=15,25", "--offsets=0,0")
    assert "--traffic" in refusal("recheck", SITE, path)


def test_a_changed_table_fails_its_recheck(tmp_path):
    path = tmp_path / "cells.csv"
    assert "#" in cli("plan", NO_HURRY, SITE, *FLOWS, "--out", path)
    lines = path.read_text().splitlines()
    assert lines[0].startswith("slot,channel_offset,node,sink,")
    path.write_text("\n".join(line for line in lines if "'004" not in line))
    assert "Node 004, at sink north: a floor of 0.0" in not_met("recheck", SITE, path, *FLOWS)


def test_a_recheck_guesses_neither_the_length_nor_the_offsets(tmp_path):
    path, cells = tmp_path / "theirs.json", [{"slot": 0, "node": "001", "channel": 3}]
    path.write_text(json.dumps({"cells": cells}))
    assert "slotframe_length" in refusal("recheck", SITE, path, *FLOWS)
    path.write_text(json.dumps({"Slotframe size": 101, "cells": cells}))
    assert "channel_offset" in refusal("recheck", SITE, path, *FLOWS, "--hopping=15,20")
    printed = not_met("recheck", SITE, path, *FLOWS)
    assert "in 101 slots" in printed
    assert "Ignored in the table of cells: 'channel'" in printed


def test_impossible_is_rechecked_from_its_certificate(tmp_path):
    proof = tmp_path / "proof.safetensors"
    printed = not_met("plan", NO_HURRY, SITE, *BUSY, "--certificate", proof)
    assert "Verdict: impossible" in printed
    assert "Sink north is overloaded" in printed
    assert cli("recheck", SITE, proof, *BUSY).startswith("Confirmed: impossible")
    assert "not under 1" in refusal("recheck", SITE, proof, *BUSY, "--target=50%")
    assert "not for these flows" in refusal("recheck", SITE, proof, *FLOWS)


def test_the_stored_samples():
    expected = Cells([[0, 2], [-1, -1], [1, -1], [-1, -1]], offsets=(0, 1), channels=(15, 25))
    for name in ("cells-1.csv", "cells-1.json"):
        assert read_cells(SAMPLES / name, NET) == expected
    assert "Confirmed" in cli("recheck", SITE, SAMPLES / "target-certificate-1.safetensors", *BUSY)


def test_what_cannot_be_planned_is_refused(tmp_path):
    (tmp_path / "packets.csv").write_text("node,release,deadline\n001,0,4\n")
    for options, cause in [
        ([], "give the flows"),
        (["--traffic=sporadic"], "periodic flows"),
        (["--traffic", tmp_path / "packets.csv"], "need a column period"),
        ([*BUSY, "--target=99"], "such as 0.99"),
        ([*BUSY, "--out=cells.txt"], "must end in"),
        ([*BUSY, "--offsets=0,1"], "for --hopping"),
    ]:
        assert cause in refusal("plan", SITE, *options)


def test_ids_stay_text_in_a_spreadsheet(tmp_path):
    ids = ["007", "1e5", "3-4", "MAR1", "12345678901234567", "1.10", "=a", "'b", "12", "n-1"]
    net, path = Network([[9.0]] * 10, [0] * 10, node_ids=ids), tmp_path / "cells.csv"
    cells = Cells(np.arange(10)[:, None], offsets=(0,))
    write_cells(path, net, cells)
    written = [row["node"] for row in csv.DictReader(path.read_text().splitlines())]
    assert written == [f"'{name}" for name in ids[:8]] + ids[8:]
    assert read_cells(path, net) == cells


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_an_empty_table_keeps_its_length(suffix, tmp_path):
    write_cells(tmp_path / f"none{suffix}", NET, Cells(np.full((7, 2), -1)))
    assert read_cells(tmp_path / f"none{suffix}", NET) == Cells(np.full((7, 2), -1))


def test_anyones_table_is_scored_and_its_length_is_not_guessed_in_silence(tmp_path):
    path, traffic = tmp_path / "theirs.csv", Flows([0, 1, 2], 4).traffic(3)
    path.write_text("Slot Offset;Channel Offset;Sender\n0;0;007\n2;0;12\n")
    board = score(path, (NET, traffic), baselines=[], episodes=1)
    assert board.rows[0].deadlines_met == pytest.approx(2 / 3)
    assert "taken to repeat after 4 slots" in str(board)
    assert score(Cells([[0, 2]]), (NET, traffic), baselines=[]).rows[
        0
    ].deadlines_met == pytest.approx(2 / 3)
    with pytest.raises(InputError, match="add a column slotframe_length"):
        read_cells(path, NET)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0,9,,4", "row 2: the network has no node '9'"),
        ("0,0,12,S1,4", "belongs to the sink 'S0'"),
        ("0,0,12,,4\n0,0,007,,4", "row 3: .* two cells in slot 0"),
        ("0,0,12,,4\n1,1,007,,4", "second channel offset"),
        ("0,0,12,,4\n1,0,007,,5", "slotframe_length differs"),
        ("4,0,12,,4", "a cell in slot 4, but slotframe_length is 4"),
        ("-1,0,12,,4", "slot must be a whole number"),
        ("0,0,12,,70000", "from 0 to 65535"),
    ],
)
def test_bad_tables_are_refused(rows, cause, tmp_path):
    (tmp_path / "cells.csv").write_text(f"slot,channel_offset,node,sink,slotframe_length\n{rows}")
    with pytest.raises(InputError, match=cause):
        read_cells(tmp_path / "cells.csv", NET)


@pytest.mark.parametrize(
    ("title", "cells", "targets"),
    [
        ("target", ["0.9", ""], [0.9, np.nan]),
        ("target", ["99%", "99.9 %"], [0.99, 0.999]),
        ("Target (%)", ["95", "99"], [0.95, 0.99]),
        ("reliability", ["99", "99.9"], [0.99, 0.999]),
        ("target", ["north", "north"], [np.nan, np.nan]),
        ("reliability", ["high", "low"], [np.nan, np.nan]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_column_of_targets_is_told_from_one_of_receivers(title, cells, targets, tmp_path):
    net, path = read_network(SITE), tmp_path / "flows.csv"
    path.write_text(f"node,period,{title}\n001,4,{cells[0]}\n002,8,{cells[1]}\n")
    np.testing.assert_allclose(read_flows(path, net).target, targets)
    assert any("only plan" in note for note in read_traffic(path, net).notes) == (targets[0] > 0)


def test_targets_that_could_be_receivers_are_refused_until_named(tmp_path):
    net, path = read_network(SITE), tmp_path / "flows.csv"
    path.write_text("node,period,target\n001,4,95\n")
    with pytest.raises(InputError, match=r'columns={"target": "target"}'):
        read_flows(path, net)
    assert read_flows(path, net, columns="target=target").target.tolist() == [0.95]


def test_a_verdict_on_the_mean_of_a_traces_channels_says_so(tmp_path):
    trace, table = tmp_path / "trace.csv", tmp_path / "flows.csv"
    trace.write_text("src,dst,rssi,channel\na,s,-60,11\na,s,-95,26\n")
    table.write_text("node,period,life\na,4,1\n")
    site, warning = [trace, "--sinks=s", "--traffic", table], "mean of the trace's channels"
    assert warning in cli("plan", NO_HURRY, *site)
    assert warning not in cli("plan", NO_HURRY, *site, "--channel=11")
    assert warning not in cli("plan", NO_HURRY, *site, "--hopping=11,26", "--offsets=0")
    for _ in range(2):  # a certificate is no input
        not_met(
            "plan", NO_HURRY, *site, "--hopping=26", "--certificate", tmp_path / "proof.safetensors"
        )
    net = read_network(trace, sinks=["s"])
    with pytest.raises(InputError, match="read_hopping"):
        check_cells(net, read_flows(table, net), Cells([[0]], offsets=(1,), channels=(11, 26)))


def test_phases_are_never_moved(tmp_path):
    (tmp_path / "flows.csv").write_text("node,period,phase\n001,10,1000003\n")
    assert "within the period" in refusal("plan", SITE, "--traffic", tmp_path / "flows.csv")
    with pytest.raises(InputError, match="its phase is 1e"):
        Flows([0], 3.2, 1e11, 2)


def test_a_free_running_table_is_planned_with_its_tries_and_rechecked(tmp_path):
    path, radio = tmp_path / "cells.csv", ["--free-running", "--tries=3"]
    printed = cli(
        "plan", NO_HURRY, SITE, *FLOWS, *radio, "--out", path, "--out", tmp_path / "a.png"
    )
    assert printed.startswith("Verdict: met, at any release time")
    assert {row["tries"] for row in csv.DictReader(path.read_text().splitlines())} <= {*"123"}
    assert cli("recheck", SITE, path, *FLOWS, "--free-running") == printed
    assert "more than --tries 1" in refusal("recheck", SITE, path, *FLOWS, "--tries=1")
    scoring = ["evaluate", path, "--network", SITE, *FLOWS, "--baselines=none", "--episodes=2"]
    assert "no limit on tries" in cli(*scoring)


def test_a_table_in_step_names_the_flag_and_fails_on_a_plain_radio(tmp_path):
    path = tmp_path / "cells.csv"
    assert "give --free-running" in cli("plan", NO_HURRY, SITE, *FLOWS, "--out", path)
    assert "It needs 1 cell in every" in not_met("recheck", SITE, path, *FLOWS, "--free-running")


def test_a_proof_about_one_flow_of_a_node_is_rechecked(tmp_path):
    (tmp_path / "net.csv").write_text("src,dst,rssi\npump,hub,-90\n")
    (tmp_path / "flows.csv").write_text("node,period,life,target\npump,20,10,0.5\npump,,1,0.8\n")
    site = [tmp_path / "net.csv", "--sinks=hub", "--traffic", tmp_path / "flows.csv"]
    not_met("plan", NO_HURRY, *site, "--certificate", tmp_path / "proof.safetensors")
    for proof in (tmp_path / "proof.safetensors", SAMPLES / "target-certificate-2.safetensors"):
        assert "Confirmed: impossible" in cli("recheck", *site, proof)


def test_with_one_sink_an_offset_is_still_not_guessed_if_the_channels_differ(tmp_path):
    trace, flows, cells = (tmp_path / name for name in ("trace.csv", "flows.csv", "cells.csv"))
    trace.write_text("src,dst,channel,rssi\npump,hub,15,-60\npump,hub,20,-96\n")
    flows.write_text("node,period\npump,10\n")
    cells.write_text("slot,node,shift,slotframe_length\n2,pump,1,10\n")
    command = ["recheck", trace, cells, "--sinks=hub", "--traffic", flows, "--hopping=15,20"]
    assert "give --offsets" in refusal(*command)
    assert "a floor of 29.8" in not_met(*command, "--offsets=1")
    assert "the links' were used: 0" in cli(*command, "--offsets=0")


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ("src,dst,rssi,sent,received\n2,1,-55,20000,19200\n", "96"),
        ("id,x,y,parent\n1,0,0,\n2,8,0,3\n3,4,0,1\n", "parent"),
    ],
)
def test_a_verdict_repeats_what_the_file_says_against_the_model(network, words, tmp_path):
    (tmp_path / "net.csv").write_text(network)
    (tmp_path / "flows.csv").write_text("node,period\n2,20\n")
    site = [tmp_path / "net.csv", "--sinks=1", "--traffic", tmp_path / "flows.csv"]
    verdict = cli("plan", NO_HURRY, *site, "--out", tmp_path / "cells.png")
    assert [line for line in verdict.splitlines() if line.startswith("Warning") and words in line]
