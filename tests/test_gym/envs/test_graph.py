"""Observations of traffic as graphs: `as_graph` and `GraphObservation`."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import tdma_gym
from support import awkward_traffic, success_chance
from tdma_gym import NODE_FEATURES, GraphObservation, InputError, Traffic, as_graph

ID = "TDMATraffic-v0"


@pytest.mark.parametrize("seed", range(10))
def test_an_edge_is_the_fraction_of_success_that_a_sender_takes(seed):
    net = tdma_gym.get_scenario("small", nodes=[3, 1, 2], shadowing_db=6).sample(seed)
    graph = as_graph(gymnasium.make(ID, network=net).reset(seed=0)[0])
    place = np.concatenate([3 * k + np.arange(size) for k, size in enumerate([3, 1, 2])])
    expected = np.zeros((9, 9))
    for u, v in np.ndindex(net.nodes, net.nodes):
        alone = success_chance(net, v, [v])
        if net.cluster[u] != net.cluster[v] and alone > 1e-200:
            expected[place[u], place[v]] = 1 - success_chance(net, v, [u, v]) / alone
        elif net.cluster[u] != net.cluster[v]:
            expected[place[u], place[v]] = graph.edges[place[u], place[v]]  # v is never heard
    np.testing.assert_allclose(graph.edges, expected, atol=1e-4)
    np.testing.assert_array_equal(graph.mates, np.kron(np.eye(3), np.ones((3, 3))))
    assert np.flatnonzero(graph.nodes[..., 0]).tolist() == place.tolist()


def test_the_features_of_known_packets():
    net = tdma_gym.Network([[1e3], [1e3]], [0, 0])
    traffic = Traffic([0, 0, 1], [0, 0, 2], [1, 4, 5], [2, 4, 6], horizon=10, announced=True)
    graph = as_graph(gymnasium.make(ID, network=net, traffic=traffic).reset(seed=0)[0])
    first, second = (dict(zip(NODE_FEATURES, node, strict=True)) for node in graph.nodes[0])
    assert graph.unit == 4  # of 2 at the head of one queue, and 6 to come at the other
    assert graph.mask.tolist() == [[True, True, False]]
    shown = {"present": 1, "alone": success_chance(net, 0, [0]), "time": 0.1}
    shown["margin"] = np.log(-1 / np.log(shown["alone"])) / 4
    held = {"holds": 1, "worth": 0.5, "urgency": 1, "last_chance": 1, "second_worth": 1}
    held |= {"second_urgency": 0.25, "expected": shown["alone"] / 2, "pressure": shown["alone"] / 2}
    coming = {"next_worth": 1.5, "next_release": 0.5, "next_urgency": 0.2}
    for node, expected in [(first, held), (second, coming)]:
        del node["load"]
        assert node == pytest.approx(dict.fromkeys(node, 0) | shown | expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_well_scaled_whatever_the_powers_and_worths(seed):
    net, traffic = awkward_traffic(seed)
    graphs = []
    for scale in (1, 1e6):
        scaled = traffic.replace(weight=scale * traffic.weight)
        env = GraphObservation(
            gymnasium.make(ID, network=net, traffic=scaled, queue_depth=1 + seed % 3)
        )
        graphs.append([env.reset(seed=0)[0], env.step(np.zeros(net.clusters, int))[0]])
        assert all(graph in env.observation_space for graph in graphs[-1])
    for small, large in zip(*graphs, strict=True):
        np.testing.assert_allclose(small["nodes"], large["nodes"], rtol=1e-5)


def test_arrays_tensors_batches_and_the_wrapper_agree():
    plain, wrapped = (gymnasium.make_vec(ID, 3, horizon=2, autoreset_mode="SameStep") for _ in "ab")
    wrapped = GraphObservation(wrapped)
    plain.reset(seed=0), wrapped.reset(seed=0)
    for _ in range(2):
        observation, *_, info = plain.step(np.ones((3, 4), int))
        shown, *_, shown_info = wrapped.step(np.ones((3, 4), int))
    assert shown in wrapped.observation_space
    graph = as_graph(observation)
    np.testing.assert_array_equal(shown["nodes"], graph.nodes)
    np.testing.assert_array_equal(shown["action_mask"].reshape(3, -1), wrapped.action_masks())
    last = as_graph(info["final_obs"][1])
    np.testing.assert_array_equal(shown_info["final_obs"][1]["edges"], last.edges)
    tensors = as_graph({key: torch.tensor(array) for key, array in observation.items()})
    alone = as_graph({key: array[1] for key, array in observation.items()})
    assert graph.link_nodes is graph.mean_edges is None
    for array, tensor, one in list(zip(graph, tensors, alone, strict=True))[:-2]:
        np.testing.assert_array_equal(tensor.numpy(), array, strict=True)
        np.testing.assert_allclose(one, array[1], rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_tensors_keep_their_precision(dtype):
    observation = gymnasium.make(ID).reset(seed=0)[0]
    graph = as_graph({key: torch.tensor(array, dtype=dtype) for key, array in observation.items()})
    assert graph.nodes.dtype == graph.edges.dtype == graph.unit.dtype == dtype
    np.testing.assert_allclose(graph.nodes.float(), as_graph(observation).nodes, atol=0.03)


def test_a_compiled_function_gets_the_same_graph():
    def harm_done(observation):
        return as_graph(observation).edges.sum(-1)

    compiled = torch.compile(harm_done, backend="eager")
    for copies in (1, 3):
        observation = gymnasium.make_vec(ID, copies).reset(seed=0)[0]
        tensors = {key: torch.tensor(array) for key, array in observation.items()}
        np.testing.assert_allclose(compiled(tensors), harm_done(observation), rtol=1e-5)


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_the_wrapper_gives_the_masks_of_gymnasiums_own_vector_environments(mode):
    envs = GraphObservation(gymnasium.make_vec(ID, 2, vectorization_mode=mode))
    envs.reset(seed=0)
    shown = envs.step(np.ones((2, 4), int))[0]["action_mask"]
    masks = envs.action_masks()
    envs.close()
    assert not shown.all()
    np.testing.assert_array_equal(masks, shown.reshape(2, -1), strict=True)


def test_the_wrapper_passes_gymnasiums_check():
    with pytest.warns(UserWarning, match="wrapper"):
        check_env(GraphObservation(gymnasium.make(ID)), skip_render_check=True)


def test_other_observations_are_refused():
    observation = gymnasium.make(ID).reset(seed=0)[0]
    for wrong, cause in [
        (gymnasium.make("TDMANode-v0").reset(seed=0)[0], "TDMATraffic-v0"),
        (tdma_gym.parallel_env().reset(seed=0)[0]["cluster_0"], "one agent"),
        ({key: array - 0.5 for key, array in observation.items()}, "normalised"),
        (observation | {"rates": observation["rates"][:-3]}, "'rates'"),
    ]:
        with pytest.raises(InputError, match=cause):
            as_graph(wrong)
    with pytest.raises(InputError, match="must come before"):
        GraphObservation(gymnasium.wrappers.FlattenObservation(gymnasium.make(ID)))
