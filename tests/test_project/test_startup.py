import re
import subprocess
import sys

import click
import pytest

from support import EXAMPLES, cli, python
from tdma_gym.cli import main

REPORT = "; print([name for name in ('torch', 'matplotlib') if name in sys.modules])"


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["train", "--help"], ["solve", str(EXAMPLES / "office.csv"), "--clusters=3"]],
)
def test_the_command_loads_neither_torch_nor_matplotlib(arguments):
    code = f"import sys; from tdma_gym.cli import main; main({arguments}, standalone_mode=False)"
    assert python("-c", code + REPORT).splitlines()[-1] == "[]"


def test_importing_compiles_nothing_and_stays_light():
    code = """
import sys, numba.core.event
with numba.core.event.install_recorder("numba:compile") as recorder:
    import tdma_gym, tdma_baselines, tdma_training
print(len(recorder.buffer))"""
    assert python("-c", code + REPORT).split() == ["0", "[]"]


def test_kernels_run_with_nowhere_to_cache():
    code = """
import pathlib
def refuse(*arguments, **options):
    raise PermissionError
pathlib.Path.mkdir = refuse
import tdma_gym
print(round(tdma_gym.Network([[1.0]], [0], threshold_db=0).utility([[0]]), 4))"""
    assert python("-c", code) == "0.3679\n"


def commands(command=main, words=()):
    yield words, command
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from commands(command.get_command(None, name), (*words, name))


def test_every_command_has_an_example():
    assert ["Example" in command.help for _, command in commands()] == [True] * 15


def test_help_lists_and_explains_every_option_once():
    for words, command in commands():
        listed = re.findall(r"^  (--(?!help)[\w-]+)", cli(*words, "--help"), re.MULTILINE)
        options = [one for one in command.params if isinstance(one, click.Option)]
        assert sorted(listed) == sorted(option.opts[0] for option in options), words
        for option in options:
            assert option.help, (words, option.name)
            assert "manual" not in option.help, (words, option.name)


def test_help_has_no_long_list_without_a_heading():
    for words, _ in commands():
        for group in cli(*words, "--help").split("\n\n"):
            assert len(re.findall(r"^  -", group, re.MULTILINE)) <= 10, (words, group)


def test_the_older_name_of_dask_works_unlisted():
    evaluate = main.get_command(None, "evaluate")
    assert evaluate.make_context("evaluate", ["--scheduler", "there"]).params["dask"] == "there"
    assert "--scheduler" not in cli("evaluate", "--help")


def test_importing_the_baselines_loads_no_solver_of_scipys():
    slow = "{'scipy.optimize', 'scipy.special', 'scipy.linalg'}"
    code = f"import sys, tdma_baselines; assert not {slow} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
