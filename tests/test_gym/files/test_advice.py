"""What a message advises is in the caller's own terms, and works when it is copied."""

import pickle

import numpy as np
import pytest

from support import cli
from tdma_gym import (
    Cells,
    InputError,
    LinkBudget,
    Network,
    get_links,
    read_cells,
    read_network,
    read_traffic,
    write_network,
)
from tdma_gym.files.deployments.links.lists import averages_channels
from tdma_gym.support.caller import command_line

NET = Network([[100, 1], [1, 100]], [0, 1], node_ids=["a", "b"], sink_ids=["s", "t"])
TRACE = "src,dst,rssi,channel\na,s,-60,11\na,s,-95,26\n"
DEGREES = "id,x,y\na,14.5021,46.0512\nb,14.50262,46.05131\nc,14.50238,46.05087\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as raised:
        function(*arguments, **options)
    return str(raised.value)


def copied(advice, message):
    """The keywords that a program passes when this part of the message is pasted into it."""
    assert advice in message
    return eval(f"dict({advice})", {"LinkBudget": LinkBudget, "get_links": get_links})


@pytest.mark.parametrize(
    ("table", "advice", "first_deadline"),
    [
        ("node,period,e2e_delay\na,10,2", 'columns={"life": "e2e_delay"}', 2),
        ("node,period,e2e_delay\na,10,2", 'columns={"life": ""}', 10),
        ('node,period,"Delay, ""worst"""\na,10,3', r'columns={"life": "Delay, \"worst\""}', 3),
        ("node,period,deadline,life\na,10,4,6", 'columns={"life": ""}', 4),
        ("node,release,deadline\na,50,5\na,60,5", 'columns={"life": "deadline"}', 55),
        ("node,start,life,period\na,0,5,10\na,11,5,10", 'columns={"period": ""}', 5),
        ("a,4\nb,8", 'columns=["node", "period"]', 4),
        ("node;period\na;1.000\nb;20", 'decimal=","', 1000),
    ],
)
def test_advice_on_traffic_works_when_copied(saved, table, advice, first_deadline):
    path = saved(table)
    keywords = copied(advice, refusal(read_traffic, path, NET))
    traffic = read_traffic(path, NET, **keywords)
    assert traffic.deadline[traffic.node == 0].min() == first_deadline


def test_advice_on_degrees_works_when_copied(saved):
    path = saved(DEGREES)
    message = refusal(read_network, path, sinks=["a"])
    # From a to b it is 0.00052 degrees in x, and 0.00011 in y.
    for advice, metres in [('units="degrees"', 42.1), ('columns={"lat": "x", "lon": "y"}', 58.7)]:
        net = read_network(path, sinks=["a"], **copied(advice, message))
        distance = np.linalg.norm(net.node_positions[0] - net.sink_positions[0])
        assert distance == pytest.approx(metres, abs=0.1)


def test_advice_on_delivery_ratios_works_when_copied(saved):
    path = saved("src,dst,rssi,pdr\na,s,-70,1\na,s,-70,7\n")
    keywords = copied("rssi_only=True", refusal(read_network, path, sinks=["s"]))
    assert read_network(path, sinks=["s"], **keywords).snr[0, 0] == pytest.approx(1000)


def test_advice_on_the_noise_works_when_copied(saved):
    path = saved("gain 1 0 -70\ngain 0 1 -70\nnoise 0 -89 4\nnoise 1 -91 4\n")
    notes = " ".join(read_network(path, sinks=["0"]).notes)
    keywords = copied("budget=LinkBudget(noise_dbm=-90.0)", notes)
    assert read_network(path, sinks=["0"], **keywords).snr[0, 0] == pytest.approx(100)


@pytest.mark.parametrize(
    "wrong", [None, {"channels": [11, 12]}, {"channels": [15, 25], "offsets": [0, 0]}]
)
def test_advice_on_hopping_works_when_copied(wrong):
    cells = Cells([[0, 1]], offsets=[1, 0], channels=[15, 25])
    links = wrong and get_links("hopping", **wrong).sample(NET, 2, 0)
    advice = 'links=get_links("hopping", channels=[15, 25], offsets=[1, 0])'
    hopping = copied(advice, refusal(cells.check_hopping, links))["links"].sample(NET, 2, 0)
    cells.check_hopping(hopping)
    assert (hopping.channels, hopping.offsets) == ((15, 25), (1, 0))


def test_an_encoding_is_advised_only_where_one_can_be_given(saved):
    path = saved(b"slot,node,period\n0,\x81,4\n")
    assert refusal(read_traffic, path, NET).endswith("give encoding=")
    assert refusal(read_cells, path, NET).endswith("save it as UTF-8")


def test_the_command_names_flags_and_python_keywords_after_it(saved):
    path = saved("node,period,e2e delay\n001,10,2")
    site = path.with_name("site.json")
    write_network(site, NET.replace(node_ids=["001", "002"]))
    said = cli("traffic", site, "--traffic", path, fails=True)
    assert "give --columns life='e2e delay', or --columns life= to leave it out" in said
    assert 'give columns={"life": "e2e delay"}' in refusal(read_traffic, path, read_network(site))


def test_averaged_channels_are_detected_whoever_read_the_trace(saved):
    path = saved(TRACE)
    from_python = read_network(path, sinks=["s"])
    with command_line():
        from_command = read_network(path, sinks=["s"])
    assert "All 2 channels are averaged; channel= picks one." in from_python.notes
    # Networks that earlier releases stored have these very words.
    assert "All 2 channels are averaged; --channel picks one." in from_command.notes
    stored = path.with_name("site.json")
    for net in (from_python, from_command):
        write_network(stored, net)
        assert averages_channels(read_network(stored))
        assert averages_channels(pickle.loads(pickle.dumps(net)))
    assert not averages_channels(read_network(path, sinks=["s"], channel=11))
