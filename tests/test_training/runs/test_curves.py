"""Curves from logs that are written by hand."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from support import SAMPLES, python
from tdma_gym import InputError
from tdma_training import plot_curves
from tdma_training.commands.curves import curves


def run(folder, *rows, like="run-2"):
    folder.mkdir(parents=True)
    shutil.copy(SAMPLES / like / "config.json", folder)
    lines = ["step,seconds,validation_gap", *(",".join(map(str, row)) for row in rows)]
    (folder / "log.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture
def seeds(tmp_path):
    return [
        run(tmp_path / "small-0", (0, 0, 0.4), (100, 1, 0.2), (200, 2, 0.1)),
        run(tmp_path / "small-1", (0, 0, 0.2), (400, 8, 0.04)),
    ]


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_seeds_whose_checkpoints_differ_are_averaged_where_all_have_a_gap(seeds):
    figure = plot_curves({"_mine": seeds})
    mean, rest = figure.axes[0].lines
    np.testing.assert_allclose(mean.get_xydata(), [(0, 30), (100, 18), (200, 11)])
    np.testing.assert_allclose(rest.get_xydata(), [(200, 12), (400, 4)])
    band = {
        tuple(point) for point in figure.axes[0].collections[0].get_paths()[0].vertices.round(9)
    }
    assert band == {(0, 20), (0, 40), (100, 16), (100, 20), (200, 10), (200, 12)}
    assert legend(figure) == ["_mine (2 seeds)"]
    by_time = plot_curves(seeds, "seconds").axes[0].lines[0]
    np.testing.assert_allclose(by_time.get_xydata(), [(0, 30), (1, 19), (2, 13)])


def test_a_logarithmic_axis_has_a_tick_under_the_last_gap(tmp_path):
    (axes,) = plot_curves(run(tmp_path / "steep", (0, 0, 0.998), (100, 1, 0.061))).axes
    assert axes.get_yscale() == "symlog"
    assert axes.get_ylim()[0] == 5
    assert 5 in axes.get_yticks()


def test_a_sweep_has_a_line_for_each_scenario(seeds, tmp_path):
    shutil.copy(SAMPLES / "sweep-1" / "sweep.json", tmp_path)
    (tmp_path / "small-2").mkdir()  # it has only just begun
    figure = plot_curves({"all": tmp_path, "one": seeds[0]})
    assert legend(figure) == ["all (2 seeds)", "one"]
    assert "differ" not in figure.get_suptitle()
    run(tmp_path / "paper-0", (0, 0, 0.5), like="run-2-traffic")
    figure = plot_curves({"all": tmp_path})
    assert legend(figure) == ["all, paper", "all, small (2 seeds)"]
    assert "differ in the networks, traffic" in figure.get_suptitle()


def test_runs_of_different_objectives_get_a_note(tmp_path):
    total, fair = (run(tmp_path / name, (0, 0, 0.5), like="run-2-traffic") for name in "ab")
    config = json.loads((fair / "config.json").read_text())
    for objective, differ in (("total", False), ("worst-node", True)):
        changed = config | {"version": 3, "objective": [objective]}
        (fair / "config.json").write_text(json.dumps(changed))
        assert ("differ" in plot_curves({"a": total, "b": fair}).get_suptitle()) == differ


def test_what_cannot_be_drawn_is_refused(seeds, tmp_path):
    for given, cause in [
        ({}, "nothing to plot"),
        ({"a": []}, "needs a folder"),
        ({"a": [seeds[0], ""]}, "needs a folder"),
        (tmp_path, "not the folder of a run"),
        ([seeds[0], seeds[0]], "same run twice"),
        (run(tmp_path / "new"), "no checkpoint yet"),
        (run(tmp_path / "hole", (0, 0, "")), "damaged log"),
        (run(tmp_path / "back", (5, 1, 0.1), (0, 0, 0.2)), "damaged log"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot_curves(given)
    with pytest.raises(InputError, match="choose from steps, seconds"):
        plot_curves(seeds, "minutes")


def test_the_command_saves_the_same_figure(seeds, tmp_path):
    words = [f"mine={seeds[0]},{seeds[1]}", "--against=seconds", f"--out={tmp_path / 'a.png'}"]
    assert CliRunner().invoke(curves, words, catch_exceptions=False).exit_code == 0
    plot_curves({"mine": seeds}, "seconds").savefig(tmp_path / "b.png", dpi=120)
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_released_runs_are_drawn_without_torch():
    runs = {name: str(SAMPLES / name) for name in ("run-1", "run-2", "run-2-traffic")}
    code = f"import sys, tdma_training; figure = tdma_training.plot_curves({runs})"
    printed = python("-c", f"{code}; print(len(figure.axes[0].lines), 'torch' in sys.modules)")
    assert printed == "3 False\n"
