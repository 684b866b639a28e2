import numpy as np
import pytest

from tdma_gym import InputError, get_scenario
from tdma_training import TrainConfig, Variety
from tdma_training.frames.planner import Planner
from tdma_training.frames.task import FrameTask
from tdma_training.runs.folder import RunFolder
from tdma_training.traffic.sources import TrainingProblem


def test_a_variety_covers_its_ranges():
    variety, rng = Variety(clusters=(2, 4), slots=(3, 5)), np.random.default_rng(0)
    scenarios = [variety.draw(rng) for _ in range(120)]
    assert len({(one.clusters, one.slots) for one in scenarios}) == 9
    for name in ("snr_db", "exponent", "shadowing_db"):
        drawn, (least, most) = [getattr(one, name) for one in scenarios], getattr(variety, name)
        assert least <= min(drawn) < max(drawn) <= most
        assert np.ptp(drawn) > 0.9 * (most - least)
    sizes = [np.bincount(one.sample(rng).cluster) for one in scenarios]
    assert sum(np.ptp(counts) > 0 for counts in sizes) > 40


def test_in_a_hall_no_two_nodes_would_rather_trade_sinks():
    rng = np.random.default_rng(1)
    for _ in range(10):
        net = Variety(layouts=("hall",)).draw(rng).sample(rng)
        cost = ((net.node_positions[:, None] - net.sink_positions[net.cluster]) ** 2).sum(2)
        own = cost.diagonal()
        assert (cost + cost.T >= own + own[:, None] - 1e-9).all()


def test_scenarios_take_turns():
    task = FrameTask(["small", "paper", "small"], TrainConfig(episodes=2))
    planner = task.architectures["planner"]
    models = [
        task.model(planner, Planner(4, 1), batch, np.random.default_rng(0)) for batch in range(5)
    ]
    assert [model.n_steps for model in models] == [12, 24, 12, 12, 24]


def test_a_run_stores_its_mixture_whole(tmp_path):
    files, own = RunFolder(tmp_path), Variety(fill=(0.5, 0.5), layouts=("grid",))
    files.write_config(
        TrainingProblem(["paper", "varied", own, get_scenario(clusters=2)]), TrainConfig()
    )
    *others, last = files.read_problem().source
    assert others == ["paper", Variety(), own]
    assert last.sample(0) == get_scenario(clusters=2).sample(0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"clusters": 5}, "clusters must be a tuple"),
        ({"slots": (6, 4)}, r"slots must be a pair \(least, most\)"),
        ({"slots": (0, 4)}, "slots must be a whole number of at least 1"),
        ({"fill": (0.5, 2)}, "fill must be at most 1"),
        ({"exponent": (0, 2)}, "exponent must be above 0"),
        ({"layouts": ("ring",)}, "unknown layout 'ring'"),
    ],
)
def test_a_bad_variety_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Variety(**arguments)


@pytest.mark.parametrize(
    ("source", "cause"),
    [([], "empty"), (["paper", "huge"], "varied"), ([get_scenario().sample(0)], "on it alone")],
)
def test_a_bad_mixture_is_named(source, cause):
    with pytest.raises(InputError, match=cause):
        FrameTask(source, TrainConfig())
