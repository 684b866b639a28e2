import json

import pytest

from support import EXAMPLES, SAMPLES
from tdma_gym import InputError, Traffic, get_pattern, read_network, read_traffic, write_traffic

NET = read_network(EXAMPLES / "greenhouse.csv")
PACKETS = Traffic([0, 2], [0, 3], [4, 5], [1, 2.5])


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "traffic.csv").write_bytes(text.encode(encoding))
        return read_traffic(tmp_path / "traffic.csv", NET, **options)

    return read_text


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.parametrize(
    "traffic",
    [
        PACKETS,
        Traffic([], [], [], horizon=3),
        get_pattern("periodic").sample(NET, 0),
        get_pattern("sporadic", horizon=3).sample(NET, 0),
    ],
    ids=repr,
)
def test_what_is_written_reads_back_equal(traffic, suffix, tmp_path):
    net = NET.replace(node_ids=["=1+1", "é", "a,b", "007", "-", "#5", "x y"])
    write_traffic(tmp_path / f"t{suffix}", net, traffic)
    assert read_traffic(tmp_path / f"t{suffix}", net) == traffic


@pytest.mark.parametrize("name", ["traffic-1.json", "traffic-1.csv"])
def test_the_stored_samples(name):
    traffic = read_traffic(SAMPLES / name, NET)
    assert traffic.replace(rates=None) == PACKETS.replace(horizon=6, announced=True)
    assert traffic.rates[6].tolist() == [0.25, 2, 1]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("node,release,deadline,weight\n001,0,4,\n003,3,5,2.5\n", "utf-8"),
        (
            "Plan\r\n\r\nWeight;Node;Deadline (slots);Release;x\r\n1;001;4;0;é\r\n2,5;003;5;3;",
            "utf-16",
        ),
        ("id,device,release,max_delay,weight\n002,001,0,4,1\n004,003,3,2,2.5", "utf-8"),
        ("src\tarrival\tlife\tweight\n001\t0.0\t4\t1\n\n003\t3\t2\t2.5", "utf-8-sig"),
    ],
)
def test_tables_of_packets(read, text, encoding):
    assert read(text, encoding) == PACKETS


def test_tables_of_flows(read):
    text = "node,period,phase,deadline,weight\n002,20,1,2,3\n002,30,,,\n"
    traffic = read(text)
    assert (traffic.horizon, traffic.announced) == (60, True)
    assert traffic.release.tolist() == [1, 21, 41, 0, 30]
    assert traffic.deadline.tolist() == [3, 23, 43, 30, 60]
    assert traffic.weight.tolist() == [3, 3, 3, 1, 1]
    assert traffic.rates[1] == pytest.approx([5 / 60, (3 * 2 + 2 * 30) / 5, 11 / 5])
    short = read(text, horizon=22, announced=False)
    assert (short.deadline.tolist(), short.announced) == ([3, 22, 22], False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("node,release,deadline\n001,0,2\n009,0,2", "row 3: the network has no node '009'"),
        ("node,release,deadline\nnorth,0,2", "row 2: 'north' is a sink"),
        ("node,release,deadline\n001,0,2\n\n001,4,4", "row 4: the deadline 4 is not after"),
        ("node,release,deadline,weight\n001,0,2,-1", "row 2: the weight -1 is negative"),
        ("node,release,deadline\n001,0.5,2", "row 2: release counts slots"),
        ("node,release,deadline\n001,,2", "row 2: release is missing"),
        ("node,release,deadline,horizon\n001,0,2,5\n001,0,2,6", "row 3: horizon differs"),
        ("node,release,deadline,horizon\n001,0,2,-5", "row 2: horizon must be at least 1"),
        ("node,period\n001,0", "row 2: the period must be at least one slot"),
        ("node,period,life\n001,4,0", "row 2: the deadline 0 is not after"),
        ("node,period (ms)\n001,100", "is in ms, not in slots: give .* slot_ms="),
        ("node,period,wieght\n001,4,2", "'wieght' looks like the column 'weight'"),
        ("id,radio,release,deadline\n001,2,0,3", "'radio' holds numbers"),
        ("node,period,horizon\n" + "001,1,1000000\n" * 3, "too many packets"),
        ("node,release,deadline\n", "no rows"),
        ("x,y\n1,0", "found the columns x, y, but packets need the columns node, release and"),
        ("node,release,deadline,format\n001,0,2,tdma-gym-traffic/2", "upgrade"),
        (json.dumps({"format": "tdma-gym-traffic", "version": 1, "node": ["z"]}), "no node 'z'"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_traffic_is_refused_with_its_row(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_short_horizon_leaves_out_the_flows_that_start_later(read):
    assert read("node,period,phase\n001,20,0\n002,20,15", horizon=10).node.tolist() == [0]
