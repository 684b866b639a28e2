"""Links, drift and hopping, and their files."""

import gzip
import itertools
import json
import pickle

import numpy as np
import pytest
from scipy import stats

from support import EXAMPLES, SAMPLES, outside_data
from tdma_gym import (
    InputError,
    LinkBudget,
    Links,
    Network,
    get_links,
    get_scenario,
    read_hopping,
    read_links,
    read_network,
    write_links,
)

NET = Network([[9, 1], [8, 2], [3, 7]], [0, 0, 1], node_ids="abc")
GOOD = NET.snr.tolist()


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([GOOD, GOOD[:2]], r"slot 1: its SNR matrix has the shape \(2, 2\), and not \(3, 2\)"),
        ([GOOD, GOOD, [[1, 1], [1], [1, 1]]], "slot 2: its SNR matrix must be a rectangle"),
        ([GOOD, [[1, 1], [1, -3], [1, 1]]], "slot 1: the power of node 1 at sink 1 is -3.*not dB"),
        ([GOOD, [[1, 1], [1, 1], [None, 1]]], "slot 1: the power of node 2 at sink 0 is missing"),
        (np.full((2, 3, 2), np.inf), "slot 0: the power of node 0 at sink 0 is inf"),
        (np.ma.masked_equal([GOOD], 7), "slot 0: the power of node 2 at sink 1 is missing"),
        ([GOOD, np.ma.masked_equal(GOOD, 7)], "slot 1: the power of node 2 at sink 1 is missing"),
        ([GOOD, NET.snr + 1j], "slot 1: .* real numbers"),
        (NET.snr, r"\(slots, nodes, clusters\), not \(3, 2\)"),
        (GOOD, r"slot 0: its SNR matrix has the shape \(2,\)"),
        ([], "must have the shape"),
        (np.broadcast_to(1.0, (10**9, 3, 2)), "6,000,000,000 powers, and the limit"),
    ],
)
def test_bad_tables_are_refused_with_their_slot(tables, cause):
    with pytest.raises(InputError, match=cause):
        Links(tables)


def test_links_are_values():
    given = np.array([GOOD], float)
    links = Links(given, law=(3, 5))
    given[:] = 0
    assert links == pickle.loads(pickle.dumps(links)) == Links([GOOD], law=links.law._asdict())
    assert links != Links([GOOD])
    with pytest.raises(ValueError, match="read-only"):
        links.snr[0] = 0


def test_drift_is_the_process_that_it_says():
    links = get_links("drift", sigma_db=4, coherence=5).sample(NET, 40_000, 0)
    db = 10 * np.log10(links.snr / NET.snr).reshape(len(links.snr), -1)
    assert not links.announced
    np.testing.assert_allclose(db.std(axis=0), 4, rtol=0.03)
    np.testing.assert_allclose(np.corrcoef(db.T), np.eye(6), atol=0.04)
    for lag in (1, 5, 10):
        assert np.mean(db[lag:] * db[:-lag]) / 16 == pytest.approx(np.exp(-lag / 5), abs=0.02)
    news = (db[1:] - np.exp(-1 / 5) * db[:-1]).ravel() / (4 * np.sqrt(1 - np.exp(-2 / 5)))
    assert stats.kstest(news, "norm").pvalue > 0.01
    first = [get_links("drift").sample(NET, 1, seed).snr / NET.snr for seed in range(500)]
    assert np.std(10 * np.log10(first)) == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"links": "wobble"}, "unknown links 'wobble'"),
        ({"sigma_db": -1}, "sigma_db must be at least 0"),
        ({"coherence": 0}, "coherence must be above 0"),
        ({"channels": [11]}, "unknown parameter of these links 'channels'"),
        ({"links": "hopping", "channels": []}, "1 to 256 channels"),
        ({"links": "hopping", "offsets": [0]}, "1 offsets, for 2 clusters"),
        ({"links": lambda net, horizon, rng: np.ones((4, 2, 3))}, "slot 0 has the shape"),
    ],
)
def test_bad_models_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        get_links(**arguments).sample(NET, 4)


def test_only_clusters_on_one_channel_interfere():
    net, channels, offsets = get_scenario("paper").sample(0), [11, 12, 11], [0, 1, 2, 3]
    links = get_links("hopping", channels=channels, offsets=offsets).sample(net, 9)
    assert links.announced
    for slot, node, sink in itertools.product(range(5), range(net.nodes), range(net.clusters)):
        mine, theirs = (channels[(slot + offsets[k]) % 3] for k in (net.cluster[node], sink))
        assert links.at(slot)[node, sink] == net.snr[node, sink] * (mine == theirs)


def test_offsets_keep_loud_neighbours_apart():
    ring = [np.roll([100, 30, 1, 0, 1, 30], shift) for shift in range(6)]
    net = Network(ring, range(6))
    offsets = get_links("hopping", channels=[11, 12]).sample(net, 1).offsets
    assert offsets in ((0, 1) * 3, (1, 0) * 3)
    assert sorted(get_links("hopping").sample(get_scenario("paper").sample(0), 1).offsets) == [
        0,
        1,
        2,
        3,
    ]


def test_a_trace_gives_each_channel_its_table_and_its_delivery_ratios(tmp_path):
    rows = ["a,s,11,-70,1", "a,s,12,-70,0.5", "b,t,11,-80,1", "b,t,12,-75,1", "a,t,12,-90,1"]
    path = tmp_path / "trace.csv"
    path.write_text("\n".join(["src,dst,channel,rssi,pdr", *rows]))
    net = read_network(path, sinks=["s", "t"])
    links = read_hopping(path, net, [12, 11], [0, 0], sinks=["s", "t"])
    on_12, on_11 = links.snr
    assert np.exp(-net.threshold / on_12[0, 0]) == pytest.approx(0.5)
    assert 10 * np.log10([on_11[0, 0] / on_11[1, 1], on_12[1, 1] / on_12[0, 1]]) == pytest.approx(
        [10, 15]
    )
    assert on_11[0, 1] == 0
    apart = read_hopping(path, net, [12, 11], [0, 1]).snr
    assert apart[0].tolist() == [[on_12[0, 0], 0], [0, on_11[1, 1]]]
    with pytest.raises(InputError, match="nothing was heard on channel 26; the file has 11, 12"):
        read_hopping(path, net, [11, 26])
    noisy = read_network(path, sinks=["s", "t"], budget=LinkBudget(noise_dbm=-85))
    with pytest.raises(InputError, match="options that read_network had"):
        read_hopping(path, noisy, [11])


@pytest.mark.parametrize("name", ["office.csv", "corridor-matrix.csv"])
def test_a_file_without_channels_has_one_table_for_all(name):
    net = read_network(EXAMPLES / name, 2)
    links = read_hopping(EXAMPLES / name, net, [11], clusters=2)
    assert (links.snr == net.snr).all()
    assert "does not tell channels apart" in links.notes[0]


def test_the_grenoble_trace():
    path = outside_data("deployments/grenoble.k7.gz")
    net = read_network(path, 5)
    links = read_hopping(path, net, [15, 26], [0] * 5)
    node = net.snr[:, 0].argmax()
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    for table, channel in zip(links.snr, ("15", "26"), strict=True):
        wanted = [net.node_ids[node], net.sink_ids[0], channel]
        dbm = [
            float(row[4]) for row in (line.split(",") for line in lines[2:]) if row[1:4] == wanted
        ]
        assert table[node, 0] == pytest.approx(np.mean(10 ** ((np.array(dbm) + 100) / 10)))


@pytest.mark.parametrize("model", ["drift", "hopping"])
def test_a_file_goes_by_ids(model, tmp_path):
    links, path = get_links(model).sample(NET, 5, 0), tmp_path / "links.json"
    write_links(path, NET, links)
    assert read_links(path, NET) == links
    turned = Network(NET.snr[::-1, ::-1], [0, 1, 1], node_ids="cba", sink_ids=["S1", "S0"])
    found = read_links(path, turned)
    assert (found.snr == links.snr[:, ::-1, ::-1]).all()
    assert found.offsets == links.offsets[::-1]
    with pytest.raises(InputError, match="lacks the network's node 'd'"):
        read_links(path, NET.replace(node_ids="abd"))


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "links.json"
    write_links(path, NET, Links([GOOD] * 2))
    stored = json.loads(path.read_text())
    for change, cause in [
        ({"version": 2}, "upgrade tdma-gym"),
        ({"snr": [GOOD, [[1, None]] * 3]}, "links.json: slot 1: .* missing"),
        ({"snr": [GOOD[:2]]}, "slot 0 has the shape"),
        ({"anounced": True}, "unknown key 'anounced'"),
        ({"snr": [[[0] * 6_000_000]]}, "the limit is 5,000,000"),
    ]:
        path.write_text(json.dumps(stored | change))
        with pytest.raises(InputError, match=cause):
            read_links(path, NET)
    np.save(tmp_path / "bare.npy", [GOOD])
    assert read_links(tmp_path / "bare.npy", NET) == Links([GOOD])


def test_the_stored_sample():
    links = read_links(SAMPLES / "links-1.json", NET)
    assert links == Links([GOOD, [[1, 0], [2, 0], [0, 3]]], law=(6, 10))
