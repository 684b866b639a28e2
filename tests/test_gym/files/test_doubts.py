"""A file is never overruled in silence: what is left out is noted, and doubts reach a verdict."""

import json
import math

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import binom

from tdma_gym import read_hopping, read_network, write_network
from tdma_gym.files.deployments.doubts import doubts_about

COUNTED = "src,dst,rssi,sent,received\n"
CHAIN = "id,x,y,{}\n1,0,0,\n2,8,0,1\n3,16,0,2\n4,24,0,3\n"


def modelled(dbm):
    """The share that a link delivers alone, at a noise of -100 dBm and a threshold of 4.82 dB."""
    return math.exp(-(10 ** ((4.82 - 100 - dbm) / 10)))


def test_a_small_but_real_loss_is_doubted_and_changes_no_power(read):
    net = read(COUNTED + "fan,hub,-55,20000,19800\npump,hub,-55,20000,19200\n", sinks="hub")
    (doubt,) = doubts_about(net)
    assert "more loss than the model on 2 links" in doubt
    assert "'pump': its measured delivery ratio is 96%, and the model gives 99.9904%" in doubt
    assert modelled(-55) == pytest.approx(0.999904, abs=1e-6)
    assert net.snr[:, 0] == pytest.approx(10**4.5)


def test_a_loss_is_doubted_just_where_a_binomial_test_rejects_the_model(read):
    counts = range(955, 975)
    nets = [read(f"{COUNTED}a,hub,-80,1000,{count}\n", sinks="hub") for count in counts]
    expected = [binom.cdf(count, 1000, modelled(-80)) < 0.01 for count in counts]
    assert [bool(doubts_about(net)) for net in nets] == expected
    assert set(expected) == {True, False}


@pytest.mark.parametrize(
    ("text", "options", "is_doubted"),
    [
        (COUNTED + "a,hub,-55,20000,10000\n", {}, False),  # the model was made to agree
        (COUNTED + "a,hub,-55,900,900\nb,hub,-55,900,900\na,b,-55,900,870\n", {}, False),
        (COUNTED + "a,hub,-55,900,900\nhub,a,-55,900,870\n", {}, False),
        (COUNTED + "a,hub,-55,900,900\nb,hub,,900,0\n", {"unheard_dbm": -90}, True),
        ("src,dst,rssi,pdr\na,hub,-55,0.995\n", {}, True),
        ("src,dst,rssi,pdr\na,hub,-80,0.96\n", {}, False),
        # At its own transmit power this link is modelled at 97%, though at 0 dBm it is better.
        (
            "src,dst,rssi,txpower,sent,received\na,hub,-80,-20,9000,8730\n",
            {"tx_power_dbm": 0},
            False,
        ),
    ],
)
def test_only_the_link_to_the_own_sink_counts_as_it_is_modelled(read, text, options, is_doubted):
    assert len(doubts_about(read(text, sinks="hub", **options))) == is_doubted


@pytest.fixture
def hop(tmp_path):
    def read_trace(rows, channels, sinks="hub"):
        path = tmp_path / "trace.csv"
        path.write_text("src,dst,channel,rssi,sent,received\n" + rows)
        net = read_network(path, sinks=sinks)
        return net, read_hopping(path, net, channels)

    return read_trace


def test_hopping_doubts_only_the_channels_that_it_uses(hop):
    rows = "a,hub,15,-55,5000,5000\na,hub,20,-55,5000,4800\na,hub,25,-55,5000,5000\n"
    net, links = hop(rows, [15, 20])
    (doubt,) = doubts_about(net, links)
    assert "'a' on channel 20: its measured delivery ratio is 96%" in doubt
    assert doubt in links.notes
    assert doubts_about(*hop(rows, [15, 25])) == []
    assert "98.7%" in doubts_about(net)[0]


def test_hopping_doubts_the_own_sink_where_another_is_stronger_on_one_channel(hop):
    rows = "a,s,15,-40,5000,5000\na,s,20,-60,5000,4800\n"
    rows += "a,t,15,-70,5000,5000\na,t,20,-50,5000,5000\n"
    rows += "b,t,15,-50,5000,5000\nb,t,20,-50,5000,5000\n"
    (doubt,) = doubts_about(*hop(rows, [15, 20], sinks="s,t"))
    assert "'a' on channel 20" in doubt


def test_hopping_doubts_a_loss_that_shows_only_in_the_sum_of_its_channels(hop):
    rows = "".join(f"a,hub,{channel},-60,100,99\n" for channel in range(11, 15))
    (doubt,) = doubts_about(*hop(rows, range(11, 15)))
    assert "'a': its measured delivery ratio is 99%" in doubt


@pytest.mark.parametrize("title", ["parent", "Next hop", "preferred_parent", "parent_id"])
def test_parents_that_are_not_sinks_are_doubted(read, title):
    (doubt,) = doubts_about(read(CHAIN.format(title), sinks="1"))
    assert f"For 2 nodes, the column {title!r}" in doubt
    assert "'3' has '2' there, but its sink is '1'" in doubt


@pytest.mark.parametrize(
    ("text", "sinks", "example"),
    [
        ("id,x,y,parent\n1,0,0,-1\n2,8,0,1.0\n3,16,0,\n", "1", None),
        ("id,x,y,parent_changes\n1,0,0,0\n2,8,0,7\n", "1", None),
        ("id,x,y,parent\n1,0,0,\n2,8,0,3\n3,30,0,\n4,31,0,3\n", "1,3", "'2' has '3'"),
        ("src,dst,rssi,next_hop\na,s,-60,s\nb,s,-70,s\n", "s", None),
        ("src,dst,rssi,next_hop\na,s,-60,s\nb,s,-70,a\nb,s,-70,s\n", "s", "'b' has 'a'"),
    ],
)
def test_a_parent_is_compared_with_the_nodes_own_sink(read, text, sinks, example):
    doubts = doubts_about(read(text, sinks=sinks))
    assert [example in doubt for doubt in doubts] == ([True] if example else [])


def test_a_link_quality_is_doubted_until_it_is_named(read):
    links = [{"FROM_ID": node, "TO_ID": 1, "RSSI": -58, "LINK_QUALITY": 0.5} for node in (2, 3)]
    text = json.dumps({"CONNECTIONS": links})
    net = read(text, sinks="1")
    (doubt,) = doubts_about(net)
    assert doubt.startswith("The column 'LINK_QUALITY' is unused.")
    assert net.snr[:, 0] == pytest.approx(10**4.2)
    named = read(text, sinks="1", columns={"pdr": "LINK_QUALITY"})
    assert doubts_about(named) == []
    assert np.exp(-named.threshold / named.snr[:, 0]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "options", "is_doubted"),
    [
        ("src,dst,rssi,etx\n2,1,-60,1.8\n", {}, True),
        ("src,dst,rssi,pdr\n2,1,-60,0.5\n", {"rssi_only": True}, True),
        ("src,dst,rssi,pdr\n2,1,-60,0.5\n", {"columns": "pdr="}, False),
        ("src,dst,rssi,link_quality\n2,1,-60,212\n", {}, False),
        ("src,dst,rssi,lqi\n2,1,-60,90\n", {}, False),
        ("src,dst,rssi,path_loss\n2,1,-60,60\n", {}, False),
        ("id,x,y,pdr\n1,0,0,\n2,3,0,0.7\n", {}, True),
        ("id,x,y,air_quality\n1,0,0,\n2,3,0,7\n", {}, False),
    ],
)
def test_an_unused_column_is_doubted_if_it_seems_to_tell_of_delivery(
    read, text, options, is_doubted
):
    net = read(text, sinks="1", **options)
    title = text.partition("\n")[0].rpartition(",")[2]
    assert f"Unused columns: {title!r}." in net.notes
    assert [title in doubt for doubt in doubts_about(net)] == [True] * is_doubted


def test_doubts_survive_saving(read, tmp_path):
    net = read("src,dst,rssi,pdr,parent\na,s,-55,0.96,b\nb,s,-55,1,s\n", sinks="s")
    write_network(tmp_path / "saved.json", net)
    assert len(doubts_about(net)) == 2
    assert doubts_about(read_network(tmp_path / "saved.json")) == doubts_about(net)


def point(name, lon):
    geometry = {"type": "Point", "coordinates": [lon, 52.0]}
    return {"type": "Feature", "geometry": geometry, "properties": {"name": name, "room": "A"}}


@pytest.mark.parametrize(
    ("text", "unused"),
    [
        ("id,x,y\n1,0,0\n2,3,0\n", None),
        ("serial,x,y,,\n1,0,0,,\n2,3,0,,\n", None),
        (",id,x,y,room\n0,1,0,0,A\n1,2,3,0,B\n", "column 1, 'room'"),
        ("id,x,y,lat,lon\n1,0,0,52,5\n2,30,0,52,5\n", "'lat', 'lon'"),
        ("id,x,y,cluster,sink_id\n1,0,0,A,\n2,3,0,B,1\n", "'cluster'"),
        ("time,src,dst,rssi,pdr,per\n0,2,1,-60,1,0\n", "'time', 'per'"),
        ('[{"id": 1, "x": 0, "y": 0}, {"id": 2, "x": 3, "y": 0, "room": "A"}]', "'room'"),
        (
            json.dumps({"type": "FeatureCollection", "features": [point(1, 5), point(2, 5.0001)]}),
            "'room'",
        ),
    ],
)
def test_every_reader_of_networks_notes_its_unused_columns(read, text, unused):
    notes = [note for note in read(text, sinks="1").notes if note.startswith("Unused")]
    assert notes == ([f"Unused columns: {unused}."] if unused else [])


def test_the_variables_of_a_mat_file_are_noted_and_doubted(tmp_path):
    variables = {"x": [0, 8, 16], "y": [0, 0, 1], "parent": [0, 1, 2], "volts": [3, 3]}
    savemat(tmp_path / "site.mat", variables)
    net = read_network(tmp_path / "site.mat", sinks="1")
    assert "Read from the variables x, y, and not from parent, volts." in net.notes
    assert "'3' has '2' there" in doubts_about(net)[0]
