import errno
import importlib
import os
import pathlib
import sys

import pytest
from numba.core import caching

from support import python
from tdma_gym.support import cache

SOURCES = {
    "toy_constants": "SCALE = 2\nOFFSET = 1\nUNUSED = 0\n",
    "toy_types": "from typing import NamedTuple\nclass Pair(NamedTuple):\n  a: int\n  b: int\n",
    "toy_inner": """
from tdma_gym.support.compiled import kernel, shared
from toy_constants import SCALE
@shared
def plus(x, y):
    return x + y
@kernel
def scaled(x):
    return plus(x * SCALE, 0)
""",
    "toy_instructions": "def combine(builder, x):\n    return builder.sub(x, x)\n",
    "toy_taught": """
from numba import types
from numba.extending import lower_builtin, type_callable
from toy_instructions import combine
def lowered(x): ...
type_callable(lowered)(lambda context: lambda x: x)
lower_builtin(lowered, types.int64)(lambda _, builder, __, values: combine(builder, values[0]))
""",
    "toy_overloaded": """
from numba.extending import overload
def overloaded(x): ...
overload(overloaded)(lambda x: lambda x: 0 * x)
""",
    "toy_extensions": """
from numba.extending import intrinsic
@intrinsic
def inlined(context, x):
    return x(x), lambda _, builder, __, values: builder.xor(values[0], values[0])
""",
    "toy_enum": "import enum\nclass Level(enum.IntEnum):\n  LOW = 0\n",
    "toy_outer": """
import toy_constants
from tdma_gym.support.compiled import kernel
from toy_enum import Level
from toy_extensions import inlined
from toy_inner import scaled
from toy_overloaded import overloaded
from toy_taught import lowered
@kernel
def outer(pair):
    zero = lowered(1) + overloaded(1) + inlined(1) + Level.LOW.value
    return scaled(pair.a) + toy_constants.OFFSET + zero
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the toy modules afresh. Gives the kernel's result, and whether it was compiled."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "cache")

    def run():
        for name in SOURCES:
            sys.modules.pop(name, None)
        outer = importlib.import_module("toy_outer").outer
        result = outer(importlib.import_module("toy_types").Pair(10, 100))
        return result, not outer.stats.cache_hits

    assert run() == (21, True)
    return run


def test_an_edit_counts_only_if_the_kernel_is_built_from_it(run, tmp_path):
    for module, old, new, expected in [
        ("toy_constants", "UNUSED = 0", "UNUSED = 1", (21, False)),
        ("toy_constants", "SCALE = 2", "SCALE = 3", (31, True)),
        ("toy_constants", "OFFSET = 1", "OFFSET = 5", (35, True)),
        ("toy_inner", "x + y", "y - x", (-25, True)),
        ("toy_types", "a: int\n  b", "b: int\n  a", (-295, True)),
        ("toy_instructions", "sub", "add", (-293, True)),
        ("toy_taught", "combine(builder, values[0])", "values[0]", (-294, True)),
        ("toy_overloaded", "0 * x", "4 * x", (-290, True)),
        ("toy_extensions", "xor", "add", (-288, True)),
        ("toy_enum", "LOW = 0", "LOW = 8", (-280, True)),
        ("toy_inner", "@shared", "# a remark\n@shared", (-280, False)),
    ]:
        path = tmp_path / f"{module}.py"
        path.write_text(path.read_text().replace(old, new))
        assert run() == expected


def test_a_damaged_entry_is_compiled_again_and_mended(run, tmp_path):
    (entry,) = (tmp_path / "cache").glob("outer-*")
    whole = entry.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes(64) + whole[middle + 64 :]):
        entry.write_bytes(damaged)
        assert [run(), run()] == [(21, True), (21, False)]
    entry.unlink()
    entry.mkdir()  # can be neither read nor replaced
    assert run() == (21, True)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (os, "fsync"),
        (os, "mkdir"),
        (pathlib.Path, "write_bytes"),
        (caching.IndexDataCacheFile, "save"),
    ],
)
def test_a_full_disk_stops_nothing(run, tmp_path, monkeypatch, owner, name):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    next((tmp_path / "cache").glob("outer-*")).unlink()
    monkeypatch.setattr(owner, name, full)
    assert run() == (21, True)


@pytest.mark.slow
def test_everything_runs_uncompiled():
    code = """
import gymnasium, numpy as np, tdma_gym, tdma_baselines
from tdma_baselines.frames.solvers.solve import METHODS
net = tdma_gym.get_scenario(clusters=3, nodes=[3, 2, 3], slots=3).sample(0)
for method in METHODS:
    options = {"sweeps": 1} if method == "anneal" else {}
    solution = tdma_baselines.solve(net, method, **options)
    print(solution.utility, solution.bound)
print(tdma_baselines.assign(np.random.default_rng(0).random((4, 4, 4))).value)
print(tdma_gym.simulate(net, solution.schedule, 5, clock_error=9).throughput)
for name in ("TDMANode-v0", "TDMASlot-v0"):
    env = gymnasium.make(name, network=net)
    env.reset(seed=0)
    env.action_space.seed(0)
    print(env.step(env.action_space.sample())[1])
traffic = tdma_gym.Traffic([0, 1, 1, 3, 5], [0, 0, 1, 0, 1], 3, announced=True)
print(tdma_baselines.traffic_optimum(net, traffic))
board = tdma_baselines.score(None, [(net, traffic)], baselines=["max-weight"], episodes=3)
print(board["max-weight"].deadlines_met, round(board["max-weight"].gap_to_bound, 2))
"""
    compiled, plain = (
        python("-c", code, env=os.environ | {"NUMBA_DISABLE_JIT": flag}).split() for flag in "01"
    )
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)))
