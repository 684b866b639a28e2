"""Tables of cells on disk: our own, and those of other people's stacks."""

import csv
import json

import pytest

from support import SAMPLES
from tdma_gym import Cells, InputError, Network, read_cells, write_cells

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
