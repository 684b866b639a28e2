"""Spaces inside a table's cells separate nothing, where the table has another delimiter."""

import pytest

from tdma_gym import InputError, Network, read_cells, read_network, read_schedule, read_traffic

NET = Network([[100], [50]], [0, 0], node_ids=["valve", "meter"])
JOBS = [
    ["Mote number", "Job number", "Ready slot", "Deadline", "Comment"],
    ["valve", "1", "0", "6", "early"],
    ["meter", "2", "2", "8", "late"],
]
# Each line has six words, so that the rows fit the header when they are split at their spaces.
LINKS = [
    ["Tx node", "Rx node", "RSSI value"],
    ["room 1", "hall 1", "-70 dBm"],
    ["room 2", "hall 1", "-80 dBm"],
]


def saved(folder, rows, delimiter, start=""):
    path = folder / "table.csv"
    path.write_text(start + "\n".join(delimiter.join(row) for row in rows))
    return path


@pytest.mark.parametrize("start", ["", "# ", "Jobs, as of today\n"])
@pytest.mark.parametrize("delimiter", [", ", ",", " , ", "; ", "\t", " | "])
def test_traffic_is_refused_with_its_real_columns_and_read_by_them(tmp_path, delimiter, start):
    path = saved(tmp_path, JOBS, delimiter, start)
    with pytest.raises(InputError, match="found the columns Mote number, Job number, Ready slot,"):
        read_traffic(path, NET)
    traffic = read_traffic(path, NET, columns={"node": "Mote number", "release": "Ready slot"})
    assert traffic.node.tolist() == [0, 1]
    assert (traffic.release.tolist(), traffic.deadline.tolist()) == ([0, 2], [6, 8])


@pytest.mark.parametrize("delimiter", [", ", " , ", "; "])
def test_words_that_line_up_by_chance_do_not_merge_radios(tmp_path, delimiter):
    path = saved(tmp_path, LINKS, delimiter)
    with pytest.raises(InputError, match="found the columns Tx node, Rx node, RSSI value"):
        read_network(path, clusters=1)
    net = read_network(path, sinks=["hall 1"], columns={"rssi": "RSSI value"})
    assert net.node_ids == ("room 1", "room 2")
    assert net.snr[:, 0] == pytest.approx([1000, 100])


@pytest.mark.parametrize("reader", [read_cells, read_schedule])
def test_cells_and_schedules_are_refused_for_the_columns_that_they_lack(tmp_path, reader):
    path = saved(tmp_path, [["Slot number", "Node name"], ["0", "valve"], ["1", "meter"]], ", ")
    with pytest.raises(InputError, match="the columns slot and node"):
        reader(path, NET)


@pytest.mark.parametrize(
    "text",
    [
        "a 1,5 2,5\nb 5,5 9,5\nc 6,5 1,5",
        "a 1,5 2,5\nb\t5,5\t9,5\nc\t6,5\t1,5",
        "id\tx y\na\t1.5 2.5\nb\t5.5 9.5\nc\t6.5 1.5",
        "# id, x, y\na 1.5 2.5\nb 5.5 9.5\nc 6.5 1.5",
        "id x y kind; remark\na 1.5 2.5 hub; new\nb 5.5 9.5 fan; old\nc 6.5 1.5 fan; old",
    ],
)
def test_spaces_still_separate_values_beside_other_marks(read, text):
    net = read(text, sinks=["a"])
    assert net.node_ids == ("b", "c")
    assert net.node_positions.tolist() == [[5.5, 9.5], [6.5, 1.5]]
