"""The manual's code, the examples and the training scripts run as they are printed."""

import dataclasses
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from importlib import metadata

import click
import pytest
from click.testing import CliRunner

import tdma_baselines
import tdma_gym
import tdma_training
from support import ROOT, cli
from tdma_gym.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PRETRAINED = ROOT / "training" / "tdma_training" / "pretrained"
# These take minutes, or need a cluster. Their options are still checked.
NOT_RUN = re.compile(r"^(reproduce|suites)\b|--dask")
# What is added to a command to make it quick. The first match counts, as does an option's last use.
TINY_RUN = "--steps 1 --episodes 4 --validation-networks 1"
SHORTCUTS = {
    "train --resume": "--steps 300",
    "train": TINY_RUN,
    "sweep train": f"{TINY_RUN} --jobs 1",
    "sweep": "--count 2 --jobs 1",
    "evaluate": "--count 2 --jobs 1",
    "traffic": "--episodes 1",
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def check_options(arguments):
    command, context = main, click.Context(main)
    while isinstance(command, click.Group):
        command, arguments = command.get_command(context, arguments[0]), arguments[1:]
    command.make_context("tdma-gym", arguments)


def run_briefly(arguments):
    check_options(arguments)
    line = shlex.join(arguments)
    if not NOT_RUN.search(line):
        added = next((more for start, more in SHORTCUTS.items() if line.startswith(start)), "")
        cli(*arguments, *added.split())


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_clone")
@each_page
def test_a_pages_code_runs(page):
    names = {}
    blocks = re.findall(r"^ *```(python|sh)\n(.*?)^ *```", page.read_text(), re.S | re.M)
    for language, indented in blocks:
        code = textwrap.dedent(indented)  # a block may stand in a list
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("tdma-gym "):
                run_briefly(shlex.split(line, comments=True)[1:])


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_clone")
def test_the_commands_print_what_the_manual_shows():
    manual = "".join(page.read_text() for page in PAGES).replace("\\\n", "")
    sessions = re.findall(r"^```console\n\$ tdma-gym (.*?)\n(.*?)^```", manual, re.S | re.M)
    assert sessions
    for command, shown in sessions:
        printed = CliRunner().invoke(main, shlex.split(command)).output
        unwrapped = " ".join(printed.split())
        for line in shown.splitlines():
            assert line.removesuffix("...").strip() in unwrapped


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.S | re.M)


def links(page):
    """The (file, anchor) of each link within the project."""
    found = re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@each_page
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), (target, anchor)


def test_the_readme_links_every_page_and_every_picture_is_shown():
    notebooks = (ROOT / "docs" / "notebooks").glob("*.ipynb")
    assert {*PAGES[1:], *notebooks} <= {target for target, _ in links(PAGES[0])}
    linked = {target for page in PAGES for target, _ in links(page)}
    assert set((ROOT / "docs" / "images").iterdir()) <= linked


@pytest.mark.parametrize(
    ("page", "features"),
    [("own-networks.md", tdma_gym.NODE_FEATURES), ("links.md", tdma_gym.LINK_FEATURES)],
)
def test_the_manual_lists_a_graphs_features_in_order(page, features):
    after_header = (ROOT / "docs" / page).read_text().split("| Feature | Meaning |")[1]
    table = after_header.split("\n\n")[0]
    first_column = " ".join(re.findall(r"^\| (.*?) \|", table, re.M))
    assert tuple(re.findall(r"\w+", first_column)) == features


def test_the_citation_file_has_this_version():
    assert f"\nversion: {metadata.version('tdma-gym')}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_page_that_the_source_names_exists():
    folders = ("tdma_gym", "baselines", "training", "benchmarks", "examples")
    files = [file for name in folders for file in (ROOT / name).rglob("*")]
    source = "".join(file.read_text() for file in files if file.suffix in (".py", ".sh"))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for package in (tdma_gym, tdma_baselines, tdma_training):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert re.search(rf"\b{name}\b", manual), name


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_clone")
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example(path, monkeypatch, capsys):
    arguments, expected = {
        "animate_episode": ([], "Saved 25 frames"),
        "custom_scenario": ([], "the gap to the bound is"),
        "hand_written_policy": ([], "best advantage"),
        "own_links": ([], "are announced"),
        "own_network": (["1"], "ppo-graph"),
        "stock_maskable_ppo": (["1"], "MaskablePPO"),
        "train_local": (["1"], "The agents delivered"),
    }[path.stem]
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out


def calls_in(script, folder):
    """Run a shell script with programs that only print their name and arguments."""
    for name in ("tdma-gym", "python"):
        (folder / name).write_text(f'#!/bin/sh\nprintf "%s\\t" {name} "$@"; echo\n')
        (folder / name).chmod(0o755)
    path = {"PATH": f"{folder}{os.pathsep}{os.defpath}"}
    printed = subprocess.run([script], env=path, capture_output=True, text=True, check=True).stdout
    return [line.split("\t")[:-1] for line in printed.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("shipped", sorted(PRETRAINED.iterdir()), ids=lambda path: path.name)
def test_a_shipped_policys_script_repeats_its_recorded_runs(shipped, tmp_path, monkeypatch):
    train, runs = tdma_training.train, []

    def train_for_no_steps(folder, source, config, **options):
        brief = dataclasses.replace(config, steps=0, validation_networks=1)
        train(folder, source, brief, **options)
        run = json.loads((tmp_path / folder / "config.json").read_text())
        run["settings"] |= {
            "steps": config.steps,
            "validation_networks": config.validation_networks,
        }
        runs.append((str(folder), run))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tdma_training, "train", train_for_no_steps)
    for program, *arguments in calls_in(shipped / "train.sh", tmp_path):
        if program == "python":
            runpy.run_path(*arguments)
        else:
            cli(*arguments)

    earlier = "ppo-traffic" if shipped.name == "ppo-fair" else None
    # first-, second- and third-config.json happen to sort in their order.
    records = [*sorted(shipped.glob("*-config.json")), shipped / "config.json"]
    for (folder, run), path in zip(runs, records, strict=True):
        record = json.loads(path.read_text())
        assert (run["scenario"], run["traffic"]) == (record["scenario"], record.get("traffic", []))
        assert run["objective"] == record.get("objective", ["total"])
        assert run["settings"] == run["settings"] | record["settings"] | {"start_from": earlier}
        earlier = folder


@pytest.mark.parametrize("script", sorted(ROOT.glob("benchmarks/*.sh")), ids=lambda p: p.name)
def test_a_scoreboards_script_has_valid_commands(script, tmp_path):
    calls = calls_in(script, tmp_path)
    assert calls
    for program, *arguments in calls:
        if program == "python":
            runpy.run_path(arguments[0])  # it imports, but does not start
        else:
            check_options(arguments)
