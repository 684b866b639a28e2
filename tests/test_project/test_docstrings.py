"""The public names have reference docstrings, whose examples run."""

import doctest
import inspect
import re

import gymnasium
import pytest

import released
import tdma_baselines
import tdma_gym
import tdma_training

PACKAGES = (tdma_gym, tdma_baselines, tdma_training)
WITH_AN_EXAMPLE = (
    *("TDMANode-v0", "TDMASlot-v0", "TDMATraffic-v0"),
    *("Network", "Traffic", "score", "solve", "upper_bound", "train", "plan"),
)


def public_objects():
    """Each public function and class by name, with the environments' classes by their ids."""
    found = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
    for env_id, (entry_point, _) in released.environments().items():
        found[env_id] = gymnasium.envs.registration.load_env_creator(entry_point)
    return {name: value for name, value in found.items() if callable(value)}


def public_callables():
    """Those, and the public methods that we define for them."""
    found = {name: value for name, value in public_objects().items() if name != "InputError"}
    for name, kind in list(found.items()):
        for base in getattr(kind, "__mro__", ())[::-1]:
            for method in vars(base) if base.__module__.startswith(released.PACKAGES) else ():
                value = None if method.startswith("_") else getattr(kind, method)
                # A cached property counts as a routine, but it cannot be called.
                if inspect.isroutine(value) and callable(value):
                    found[f"{name}.{method}"] = value
    return found


def undocumented(function):
    """The arguments that head no entry in the docstring, and are not named there in backticks."""
    text = inspect.getdoc(function) or ""
    headings = re.findall(r"^    ([\w*]+(?:, [\w*]+)*):", text, re.MULTILINE)
    named = {name.lstrip("*") for heading in headings for name in heading.split(", ")}
    if inspect.ismethod(function) or "." in function.__qualname__:
        named |= set(re.findall(r"`(\w+)`", text))  # a method's sentence may be enough
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    return [name for name in arguments if name not in named]


def test_the_check_finds_an_argument_that_is_left_out():
    def function(net, seed, limit):
        """Do something, within a limit.

        Args:
            net: The network, whatever the seed.
        """

    assert undocumented(function) == ["seed", "limit"]


@pytest.mark.parametrize("name", public_callables())
def test_every_public_argument_is_in_its_docstring(name):
    function = public_callables()[name]
    assert inspect.getdoc(function)
    assert undocumented(function) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", public_objects())
def test_examples_run_as_they_are_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = public_objects()[name].__doc__
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(text), {}, name, None, None)
    assert example.examples or name not in WITH_AN_EXAMPLE
    assert doctest.DocTestRunner().run(example).failed == 0
