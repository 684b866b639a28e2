"""An id stays in its own cell of a saved table, and comes back as the same radio."""

import csv

import pytest

from tdma_gym import (
    Cells,
    InputError,
    Network,
    Traffic,
    read_cells,
    read_schedule,
    read_traffic,
    write_cells,
    write_schedule,
    write_traffic,
)
from tdma_gym.files.stored import csv_text

TABLE = [[0], [1]]
CELLS = Cells(TABLE, offsets=[0])
TRAFFIC = Traffic([0, 1], [0, 1], [3, 4], [1, 1], 5)
LINE_ENDS = ["a\r=1+1", "a\n=1+1", "a\r\nb", "\ra", "\na", "a\r"]
COMMENTS = ["# 1", " # 1", "#", "% a", "// a", "'# 1"]


def network(node="a", other="z", sink="s"):
    return Network([[100], [50]], [0, 0], node_ids=[node, other], sink_ids=[sink])


def written(folder, net):
    """The CSV files of cells, of a schedule and of traffic. Each has a row for each node."""
    paths = folder / "cells.csv", folder / "schedule.csv", folder / "traffic.csv"
    write_cells(paths[0], net, CELLS)
    write_schedule(paths[1], net, TABLE)
    write_traffic(paths[2], net, TRAFFIC)
    return paths


def test_only_a_cell_with_a_line_end_is_quoted():
    assert csv_text([["a\rb", "c\nd", "e"], [1, 2, 3]]) == '"a\rb","c\nd",e\n1,2,3\n'


@pytest.mark.parametrize("role", ["node", "sink"])
@pytest.mark.parametrize("name", [*LINE_ENDS, *COMMENTS, "\ta", "a\u200bb"])
def test_an_awkward_id_keeps_to_its_row_and_comes_back(tmp_path, name, role):
    net = network(**{role: name})
    cells, schedule, traffic = written(tmp_path, net)
    for path in (cells, schedule, traffic):
        with path.open(newline="", encoding="utf-8-sig") as file:
            assert len(list(csv.reader(file))) == 3
    assert read_cells(cells, net) == CELLS
    assert read_schedule(schedule, net).tolist() == TABLE
    assert read_traffic(traffic, net) == TRAFFIC
    write_cells(tmp_path / "cells.json", net, CELLS)
    assert read_cells(tmp_path / "cells.json", net) == CELLS


@pytest.mark.parametrize(
    ("node", "other", "cause"),
    [("a", "a\r", "cannot tell"), ("a\rb", "a\nb", "cannot tell"), ("\r", "z", "an empty cell")],
)
def test_ids_that_a_table_cannot_tell_apart_are_refused(tmp_path, node, other, cause):
    net = network(node, other)
    readers = read_cells, read_schedule, read_traffic
    for reader, path in zip(readers, written(tmp_path, net), strict=True):
        with pytest.raises(InputError, match=cause):
            reader(path, net)
