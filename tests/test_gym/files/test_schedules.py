import csv
import json
import os

import numpy as np
import pytest

from tdma_gym import InputError, draw_schedule, get_scenario, read_schedule, write_schedule
from tdma_gym.drawing.text import frame_text
from tdma_gym.support.paths import write_atomically

IDS = ["=1+1", "[red]", r"$\x$", "007", "-5", "'q", 'a,"b"', "Zoé", "\x1b[2J"]
NET = get_scenario("small").sample(0).replace(node_ids=IDS, sink_ids=["@s", "$y$", "+"])
SCHEDULE = np.array([[0, -1, 8], [1, 3, -1], [-1, 5, 6], [2, 4, 7]])


@pytest.mark.parametrize("name", ["plan.csv", "plan.json"])
def test_a_saved_schedule_reads_back(tmp_path, name):
    write_schedule(tmp_path / name, NET, SCHEDULE)
    assert read_schedule(tmp_path / name, NET).tolist() == SCHEDULE.tolist()
    with pytest.raises(InputError, match=name):
        read_schedule(tmp_path / name, get_scenario("small").sample(0))


def test_ids_stay_text(tmp_path):
    write_schedule(tmp_path / "plan.csv", NET, SCHEDULE)
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["node"], rows[0]["sink"]) == ("'=1+1", "'@s")
    assert float(rows[0]["loss"]) == NET.loss(SCHEDULE)[0]
    assert "\x1b" not in frame_text(NET, SCHEDULE, SCHEDULE >= 0)
    write_schedule(tmp_path / "plan.png", NET, SCHEDULE)  # as mathematics, $\x$ would raise
    assert (tmp_path / "plan.png").read_bytes()[1:4] == b"PNG"
    assert any(r"$\x$" in text.get_text() for text in draw_schedule(NET, SCHEDULE).axes[1].texts)


def test_schedules_from_elsewhere(tmp_path):
    np.save(tmp_path / "plan.npy", SCHEDULE)
    (tmp_path / "plan.json").write_text(json.dumps([SCHEDULE.tolist()]))
    for name in ("plan.npy", "plan.json"):
        assert read_schedule(tmp_path / name, NET).tolist() == SCHEDULE.tolist()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("slot,node\n0,007\n", "sends 0 times"),
        ("slot,node\n4,007\n", "row 2: slot must be a whole number from 0 to 3"),
        ("slot,node\n0,7\n", "row 2: the network has no node '7'"),
        ("slot,node\n0,007\n0,-5\n", "row 3: .* sends twice"),
        ("slot,node,format\n0,007,tdma-gym-schedule/2\n", "upgrade"),
        ('{"format": "tdma-gym-schedule", "version": 1}', "damaged"),
        ("[[0, 1], [2, 3]]", r"\(2, 2\).*\(4, 3\)"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, content, cause):
    (tmp_path / "plan.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_schedule(tmp_path / "plan.csv", NET)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "kept", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="kept: No space left"):
        write_atomically(tmp_path / "kept", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


@pytest.mark.filterwarnings("error")
def test_a_column_that_is_left_out_gives_a_warning(tmp_path):
    path = tmp_path / "plan.csv"
    write_schedule(path, NET, SCHEDULE)
    read_schedule(path, NET)
    path.write_text(path.read_text("utf-8").replace("loss", "power", 1), "utf-8")
    with pytest.warns(UserWarning, match="Ignored in the schedule: 'power'"):
        assert read_schedule(path, NET).tolist() == SCHEDULE.tolist()
