"""Options are worded for the caller: as keywords in Python, and as flags on the command line."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from tdma_gym.support.caller import command_line, for_same_caller, option

BUDGET = "budget=LinkBudget(noise_dbm={})"


@pytest.mark.parametrize(
    ("name", "value", "python", "as_flag", "as_keyword"),
    [
        ("slot_ms", None, None, "--slot-ms", "slot_ms="),
        ("episodes", 1, None, "--episodes 1", "episodes=1"),
        ("units", "m", None, "--units m", 'units="m"'),
        ("rssi_only", True, None, "--rssi-only", "rssi_only=True"),
        ("sinks", ["ID", ...], None, "--sinks ID,...", 'sinks=["ID", ...]'),
        ("columns", {"life": ""}, None, "--columns life=", 'columns={"life": ""}'),
        ("columns", {"x": 'a "b"'}, None, "--columns x='a \"b\"'", r'columns={"x": "a \"b\""}'),
        ("noise_dbm", None, BUDGET, "--noise-dbm", "budget=LinkBudget(noise_dbm=...)"),
        ("noise_dbm", -98.5, BUDGET, "--noise-dbm -98.5", "budget=LinkBudget(noise_dbm=-98.5)"),
    ],
)
def test_an_option_is_worded_for_the_caller(name, value, python, as_flag, as_keyword):
    with command_line():
        assert option(name, value, python=python) == as_flag
    assert option(name, value, python=python) == as_keyword


def test_work_that_is_handed_on_keeps_its_caller():
    with command_line():
        from_command = pickle.dumps(for_same_caller(option))
    from_python = pickle.dumps(for_same_caller(option))
    with ThreadPoolExecutor(1) as worker:
        assert worker.submit(pickle.loads(from_command), "life").result() == "--life"
        assert worker.submit(pickle.loads(from_python), "life").result() == "life="
