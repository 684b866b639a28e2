"""Tables of cells on disk: our own, and those of other people's stacks."""

import csv
import json

import pytest

from support import SAMPLES
from tdma_gym import Cells, InputError, Network, read_cells, write_cells
from tdma_gym.files.cells import holds_cells

STORED_NET = Network([[1e30, 0], [1e30, 0], [0, 1e30]], [0, 0, 1], node_ids=["007", "12", "=b"])
STORED_TABLE = [[0, 2], [-1, -1], [1, -1], [-1, -1]]
# The nodes 2 and 3 send to the sink 1, and 5 to the sink 4.
NET = Network(
    [[1e9, 1], [1e9, 1], [1, 1e9]], [0, 0, 1], node_ids=["2", "3", "5"], sink_ids=["1", "4"]
)


@pytest.fixture
def read(tmp_path):
    def read_text(text, net=NET):
        (tmp_path / "cells.csv").write_text(text, encoding="utf-8")
        return read_cells(tmp_path / "cells.csv", net, cycle=8)

    return read_text


@pytest.mark.parametrize("suffix", [".csv", ".json"])
@pytest.mark.parametrize(("version", "tries"), [(1, ()), (2, (4, 1, 2))])
def test_each_stored_version_opens(version, tries, suffix):
    cells = read_cells(SAMPLES / f"cells-{version}{suffix}", STORED_NET)
    assert cells == Cells(STORED_TABLE, offsets=(0, 1), channels=(15, 25), tries=tries)
    assert cells.notes == ()


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_each_row_has_the_limit_of_its_node(suffix, tmp_path):
    cells = Cells([[0, 2], [0, -1]], offsets=(0, 1), tries=(3, 0, 255))
    path = tmp_path / f"cells{suffix}"
    write_cells(path, NET, cells)
    text = path.read_text()
    rows = json.loads(text)["cells"] if suffix == ".json" else csv.DictReader(text.splitlines())
    assert [(row["node"], int(row["tries"])) for row in rows] == [("2", 3), ("5", 255), ("2", 3)]
    assert read_cells(path, NET) == cells


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_a_table_without_limits_differs_from_version_1_only_in_its_version(suffix, tmp_path):
    path = tmp_path / f"cells{suffix}"
    write_cells(path, STORED_NET, Cells(STORED_TABLE, offsets=(0, 1), channels=(15, 25)))
    first = (SAMPLES / f"cells-1{suffix}").read_text()
    expected = first.replace("cells/1", "cells/2").replace('"version": 1', '"version": 2')
    assert path.read_text() == expected


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,2,4\n1,2,3", "row 3: tries is 3, but 4 in an earlier row of node '2'"),
        ("0,2,4\n1,3,", "tries gives no limit for '3'"),
        ("0,2,0", "tries must be a whole number from 1 to 255"),
        ("0,2,256", "tries must be a whole number from 1 to 255"),
        ("0,2,1.5", "tries must be a whole number from 1 to 255"),
        ("0,2,many", "tries must be a whole number from 1 to 255"),
    ],
)
def test_bad_limits_are_refused(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(f"slot,node,tries\n{rows}")


def test_a_limit_may_be_given_once_for_a_node_or_not_at_all(read):
    assert read("slot,node,tries\n0,2,4.0\n1,2,").tries == (4, 0, 0)
    assert read("slot,node,tries\n0,2,\n1,3,").tries == ()


def tries_of(cells):
    """The slot and the node's id of each cell."""
    slots, _, nodes = cells.listed()
    return [(int(slot), NET.node_ids[node]) for slot, node in zip(slots, nodes, strict=True)]


def said(cells):
    return " ".join(cells.notes)


@pytest.mark.parametrize(
    ("title", "sending", "other", "why"),
    [
        ("options", "TX", "RX", "for listening"),
        ("options", "Tx|Timekeeping", "TX|RX|SHARED", "for a shared cell"),
        ("link_options", "LINK_OPTION_TX", "LINK_OPTION_TX | LINK_OPTION_SHARED", "for a shared"),
        ("Link options", "1", "2", "for listening"),
        ("cellOptions", "0x09", "0x05", "for a shared cell"),
        ("options", "0b1", "0", "not marked for sending"),
        ("Richtung", "TX", "RX", "for listening"),
        ("direction", "out", "in", "for listening"),
        ("dir", "uplink", "downlink", "not marked for sending"),
        ("type", "CELLTYPE_TX", "CELLTYPE_TXRX", "for a shared cell"),
        ("type", "", "beacon", "for beacons"),
        ("link_type", "NORMAL", "ADVERTISING_ONLY", "for beacons"),
        ("link_type", "0", "1", "for beacons"),
        ("is_shared", "no", "yes", "for a shared cell"),
        ("dedicated", "x", "", "for a shared cell"),
        ("tx", "1", "0", "not marked for sending"),
        ("tx,rx", "1,0", "0,1", "for listening"),
        ("rx", "false", "true", "for listening"),
        *(("dst", "1", all_, "for beacons") for all_ in ("65535", "0xFFFF", "ff:ff", "broadcast")),
        ("neighbor", "1", "ff-ff-ff-ff-ff-ff-ff-ff", "for beacons"),
        ("dst", "1", "3", "sent to another node"),
    ],
)
def test_only_dedicated_cells_to_the_sink_are_tries(read, title, sending, other, why):
    cells = read(f"node,slot,ch_off,{title}\n2,1,3,{sending}\n2,2,0,{other}\n")
    assert tries_of(cells) == [(1, "2")]
    assert cells.offsets == (3, 0)
    assert f"Left out: 1 row {why}" in said(cells)
    assert "Ignored" not in said(cells)


def test_options_in_json_may_be_lists(read):
    options = [["TX"], ["TX", "RX", "SHARED"], ["RX"]]
    rows = [{"mote": 2, "slotOffset": at, "options": one} for at, one in enumerate(options)]
    assert tries_of(read(json.dumps(rows))) == [(0, "2")]


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("options", "TX", "maybe"),
        ("options", "TX", ""),
        ("options", "TX", "no TX"),
        ("options", "1", "64"),
        ("options", "1", "0010"),
        ("direction", "TX", "1"),
        ("type", "TX", "Empfang"),
        ("shared", "no", "perhaps"),
    ],
)
def test_what_cannot_be_interpreted_is_refused_with_its_column(read, title, first, second):
    with pytest.raises(InputError, match=f"row 3: '{title}' is '{second}'"):
        read(f"node,slot,{title}\n2,1,{first}\n2,2,{second}\n")


def test_a_type_that_tells_cells_apart_is_refused_and_a_sensors_type_is_not(read):
    with pytest.raises(InputError, match="'type' is 'Senden'"):
        read("node,slot,type\n2,1,Senden\n2,2,Empfang\n")
    cells = read("node,slot,type\n2,1,humidity\n2,2,humidity\n3,3,light\n")
    assert len(tries_of(cells)) == 3
    assert "Ignored in the table of cells: 'type'." in cells.notes


def test_the_rows_that_a_sink_sends_are_left_out_but_keep_their_slots(read):
    cells = read("src,dst,timeslot\n1,65535,0\n2,1,1\n1,2,5\n")
    assert tries_of(cells) == [(1, "2")]
    assert "1 row for beacons or broadcasts, 1 row sent by a sink" in said(cells)
    assert cells.length == 8


def test_a_sink_that_sends_hears_nothing_and_disturbs_the_others(read):
    cells = read("src,dst,timeslot\n1,65535,0\n2,1,0\n5,4,0\n")
    assert tries_of(cells) == [(0, "5")]
    assert "1 row in a slot in which the sink may send" in said(cells)
    assert "Its interference is not counted" in said(cells)


def test_a_sinks_rows_for_listening_count_for_nodes_with_no_rows_of_their_own(read):
    of_sink = "node,slot,options,neighbor\n1,1,RX,2\n1,2,RX,2\n1,3,RX,3\n1,4,RX|SHARED,3\n"
    assert tries_of(read(of_sink)) == [(1, "2"), (2, "2"), (3, "3")]
    assert tries_of(read(of_sink + "2,1,TX,1\n")) == [(1, "2"), (3, "3")]
    with pytest.raises(InputError, match="row 6: node '5' belongs to the sink '4'"):
        read(of_sink + "1,5,RX,5\n")


def test_the_receiving_end_of_a_downlink_is_no_try(read):
    assert tries_of(read("src,dst,slot,options\n1,2,0,TX\n1,2,0,RX\n2,1,1,TX\n")) == [(1, "2")]


def test_a_radio_may_have_the_broadcast_address_as_its_id(read):
    net = Network([[1e9]], [0], node_ids=["all"], sink_ids=["65535"])
    assert read("src,dst,slot\nall,65535,0\n", net).table.tolist() == [[0]]


@pytest.mark.parametrize(
    "header",
    [
        "source,destination,timeslot,channel_offset",
        "From,To,Slot offset,ch_off",
        "talker,listener,slot,ChanOffset",
        "tx_node,rx_node,slot,choff",
        "tx,rx,slot,channelOffset",
        "node_id,gateway,slot,Ch. offset",
    ],
)
def test_the_names_of_links_and_flows_are_known(read, header, tmp_path):
    cells = read(f"{header},slotframe_length\n2,1,3,2,7\n5,4,4,1,7\n")
    assert (tries_of(cells), cells.offsets, cells.notes) == ([(3, "2"), (4, "5")], (2, 1), ())
    with pytest.raises(InputError, match="belongs to the sink '1'"):
        read(f"{header}\n2,4,3,2\n")
    assert holds_cells(tmp_path / "cells.csv")


def test_a_column_with_a_known_name_may_hold_something_else(read):
    cells = read("id,node,slot,target\n7,2,0,0.99\n")
    assert tries_of(cells) == [(0, "2")]
    assert "Ignored in the table of cells: 'id', 'target'." in cells.notes
    assert "'id' was taken to name the node" in said(read("id,slot\n2,0\n"))


def test_a_column_tx_may_repeat_the_sender(read):
    cells = read("node,tx,slot\n1,1,0\n2,2,1\n")
    assert tries_of(cells) == [(1, "2")]
    assert "Ignored in the table of cells: 'tx'." in cells.notes


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_a_table_with_no_cells_comes_back_without_notes(suffix, tmp_path):
    write_cells(tmp_path / f"none{suffix}", NET, Cells([[-1, -1]] * 7))
    cells = read_cells(tmp_path / f"none{suffix}", NET)
    assert (cells.length, tries_of(cells), cells.notes) == (7, [], ())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("4,S0,a,RX,0", "has no row for listening there"),
        ("5,S0,b,RX,0", "listens to 'b' there"),
        ("5,S0,a,RX,1", "listens there at another channel offset"),
    ],
)
def test_a_cell_that_its_sinks_rows_contradict_is_refused(row, cause, tmp_path):
    net, path = Network([[9.0]] * 2, [0, 0], node_ids="ab"), tmp_path / "cells.csv"
    path.write_text(f"slot,node,neighbor,options,channel_offset\n5,a,S0,TX,0\n1,b,S0,RX,0\n{row}")
    with pytest.raises(InputError, match=f"row 2: node 'a' sends in slot 5, but its sink {cause}"):
        read_cells(path, net, cycle=10)


@pytest.mark.parametrize(("title", "tries"), [("max_tries", 3), ("Max retries", 4)])
def test_a_limit_on_tries_is_known_by_its_other_names(title, tries, tmp_path):
    (tmp_path / "cells.csv").write_text(f"slot,node,{title},slotframe_length\n0,0,3,4")
    assert read_cells(tmp_path / "cells.csv", Network([[9.0]], [0])).tries == (tries,)
