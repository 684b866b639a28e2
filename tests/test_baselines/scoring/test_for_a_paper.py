"""A scoreboard as LaTeX, and as a plot."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from support import EXAMPLES, SAMPLES, cli
from tdma_baselines import Scoreboard, score
from tdma_gym import get_scenario
from tdma_gym.drawing.tables import latex_text

AWKWARD = ["[1] a_b & 5% #2", "*{x}^~\\y $z$", '<a|b> --c "d"', "Ström λ=0.8 中\x1b\nß"]


def in_order(net):
    """Return the schedule in which every cluster takes its candidates in order."""
    return net.candidates.T


def rolled(by):
    """Return a policy that rotates the candidates of cluster k by k × `by` slots."""

    def policy(net):
        return np.array([np.roll(row, by * k) for k, row in enumerate(net.candidates)]).T

    return policy


@pytest.fixture(scope="module")
def board():
    """A scoreboard of frames, with awkward names and a row of three seeds."""
    policies = dict.fromkeys(AWKWARD, in_order) | {"seeds": [rolled(0), rolled(1), rolled(2)]}
    return score(policies, "small", count=10, baselines=["optimal"])


@pytest.mark.parametrize(
    ("words", "latex"),
    [
        ("a_b & 5% #{$}", r"a\_b \& 5\% \#\{\$\}"),
        (r"\x^~", r"\textbackslash{}x\textasciicircum{}\textasciitilde{}"),
        ("a---b", "a-{}-{}-b"),
        ("ö o\u0308 č λ", r"\"{o} \"{o} \v{c} $\lambda$"),
        ("中", r"\textless{}U+4E2D\textgreater{}"),
    ],
)
def test_words_are_escaped(words, latex):
    assert latex_text(words) == latex


def test_the_tables_hold_every_row_and_the_key(board, tmp_path):
    board.save(tmp_path / "scores.tex")
    text = (tmp_path / "scores.tex").read_text(encoding="ascii")
    assert "the first 10 of 1,000 networks" in text
    assert r"[95\% intervals] cover" in text
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}.*?\\midrule\n(.*?)\n\\bottomrule", text, re.S)
    assert len(tables) == 2
    for columns, body in tables:
        cells = [re.split(r"(?<!\\)&", line) for line in body.splitlines()]
        assert [len(row) for row in cells] == [len(columns)] * len(board.rows)
        assert not any(row[0].startswith(("[", "*")) for row in cells)
    for row, line in zip(board.rows, tables[0][1].splitlines(), strict=True):
        assert f"& {100 * row.gap_to_bound:.2f} &" in line
    assert "$-$" in tables[1][1]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_takes_the_tables_and_any_character(board, tmp_path):
    board.save(tmp_path / "scores.tex")
    letters = " ".join(
        latex_text(chr(number)) for number in [*range(0x400), *range(0x2000, 0x2300)]
    )
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs, graphicx}\begin{document}"
        + "\\input{scores}\\raggedright\n"
        + letters.replace(" ", " %\n")
        + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert not re.search("Missing character|Overfull", (tmp_path / "paper.log").read_text())


@pytest.mark.parametrize(
    "command",
    [
        ["evaluate", "--suite=small", "--count=2", "--baselines=random", "--jobs=1"],
        ["traffic", EXAMPLES / "greenhouse.csv", "--traffic=retry", "--episodes=2"],
    ],
)
def test_the_commands_print_and_save_latex(command, tmp_path):
    printed = cli(*command, "--format=latex", "--out", tmp_path / "scores.tex")
    assert printed == (tmp_path / "scores.tex").read_text()
    assert printed.endswith("\\end{table}\n")


def intervals_in(axes):
    """Return the two ends of each level line in a plot, by the number of its row."""
    lines = [line for one in axes.collections for line in getattr(one, "get_segments", list)()]
    return {start[1]: (start[0], end[0]) for start, end in lines if start[1] == end[1]}


def test_the_plot_has_each_mean_and_interval(board):
    figure = board.plot()
    (axes,) = figure.axes
    assert "the first 10 of 1,000 networks" in figure.get_suptitle()
    assert "training seeds" in figure.get_suptitle()
    assert "seeds (3 seeds)" in [label.get_text() for label in axes.get_yticklabels()]
    means = [line.get_xdata()[0] for line in axes.lines]
    assert means == pytest.approx([100 * row.gap_to_optimum for row in board.rows])
    drawn = intervals_in(axes)
    for place, row in enumerate(board.rows[1:], 1):  # the optimum has no interval
        assert drawn[place] == pytest.approx(100 * np.array(row.interval))


def test_the_plot_of_one_network_claims_only_the_intervals_that_it_has():
    frame = score(in_order, [get_scenario("small").sample(0)], baselines=["optimal"]).plot()
    assert "no intervals" in frame.get_suptitle()
    assert not intervals_in(frame.axes[0])
    traffic = Scoreboard.load(SAMPLES / "scores-3.json").plot()
    assert "cover the fading." in traffic.get_suptitle()
    assert intervals_in(traffic.axes[0])


def test_a_dozen_long_names_are_whole_apart_and_inside_the_picture():
    names = [f"_runs/{'attention_with_a_long_name/' * 3}$seed^{k}$" for k in range(12)]
    figure = score(dict.fromkeys(names, in_order), "small", count=3, baselines=[]).plot()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert [label.get_text().replace("\n", "") for label in labels] == names
    boxes = [label.get_window_extent() for label in labels]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
