import gzip
import io
import json
import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from support import EXAMPLES, SAMPLES, awkward_network
from tdma_gym import InputError, LinkBudget, Network, read_network, write_network
from tdma_gym.support import limits

CLEAN = "id,x,y\n007,0.5,-1.25\nZoé,3,4\naa:bb:0c,-7.5,2\n4,10,0\n"
LINKS = "src,dst,rssi\nn1,s,-60\nn1,s,-70\nn2,s,-80.5\nn1,t,-90\nn3,t,-65\n"


def test_positions_follow_the_link_budget(read):
    net = read(CLEAN, sinks=["Zoé"])
    assert (net.node_ids, net.sink_ids) == (("007", "aa:bb:0c", "4"), ("Zoé",))
    assert net.snr[2, 0] == pytest.approx(10**6 / 65**1.5)
    assert "exponent 3" in net.notes[0]
    quiet = read(CLEAN, sinks=["Zoé"], budget=LinkBudget(tx_power_dbm=-10, exponent=2))
    assert quiet.snr[2, 0] == pytest.approx(10**5 / 65)


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " ", "   ", " , ", "|")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", mark).replace(".", ",") for mark in ";\t "),
        CLEAN.replace("0.5", '"0,5"').replace("-1.25", '"-1,25"').replace("-7.5", '"-7,5"'),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("id,x,y", '"Node ID","X (m)",Y [m]'),
        CLEAN.replace("id,x,y", "# id,x,y") + "# 9,1,1\n#end",
        CLEAN.replace("\n", ",ok\n"),
        'Floor 2, "east wing: x and y in metres\n\n' + CLEAN,
        "# x y positions\n" + CLEAN,
        "Latitude,46.05,Longitude,14.5\n" + CLEAN,
        "[Floor 2]\n" + CLEAN,
        "y,id,x\n-1.25,007,0.5\n4,Zoé,3\n2,aa:bb:0c,-7.5\n0,4,10",
        "id,x_cm,y_cm\n007,50,-125\nZoé,300,400\naa:bb:0c,-750,200\n4,1000,0\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(read, saved):
    assert read(saved, clusters=2).replace(notes=()) == read(CLEAN, clusters=2).replace(notes=())


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN + "007,1,1\n", {}, "row 6: duplicate id '007', first in row 2"),
        (CLEAN + "Total,6.5,4.75\n", {}, "row 6: 'Total' looks like a summary"),
        (CLEAN.encode() + b"\xe9,1,1\n", {}, "row 6: not UTF-8"),
        ("id;x;y\na;750;12.000\nb;3;4\n", {}, "row 2: .*thousands"),
        ("id,x (cm),y\na,1,2\n", {}, "row 1: y has no unit"),
        (CLEAN + "#5,1\n", {}, "row 6: y is missing"),
        (CLEAN + "5,1,\n", {}, "row 6: y is missing"),
        (CLEAN + ",1,1\n", {}, "row 6: the id is missing"),
        ("id x y\na 1\n", {}, "row 2: a value is missing"),
        (CLEAN + "5,NaN,1\n", {}, "row 6: x must be a finite number"),
        (CLEAN + "5,1e999,1\n", {}, "row 6: x .* out of range"),
        (CLEAN + "5,1,5,2,5\n", {}, "row 6: 5 values under 3"),
        (CLEAN + '5,1,"2\n6,3,3\n', {}, "row 6: a quotation mark"),
        (CLEAN + '5,"1,5",2\n', {}, "row 6: .* one decimal mark"),
        ("id\tx\ty\na\t1,250\t0\nb\t3\t4\n", {}, "row 2: .*thousands"),
        ("id,x,x,y\na,1,2,3\n", {}, "row 1: two columns"),
        ("id,x (px),y (px)\na,1,2\n", {}, "row 1: unknown unit"),
        ("id,x,y\nНасос,1,2\nb,3,4\n".encode("cp1251"), {}, "gives the id .*encoding="),
        ("rssi,a,b\na,,-60\nb,-61,\nend of survey\n", {}, "row 4: .* no column and no value"),
        (LINKS + "NaN,t,-70\n", {}, "row 7: an id is missing"),
        ("id,x,y\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "save the table as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "gzip file is damaged"),
        (CLEAN, {"clusters": None}, "clusters=K or sinks="),
        (CLEAN, {"clusters": 4}, "too few"),
        (CLEAN, {"sinks": ["7"]}, "unknown sink '7'"),
        (CLEAN, {"slots": 2}, "more nodes than slots"),
        (CLEAN, {"channel": 11}, "channel does not apply"),
        ("id,x,y,sink\na,0,0,\nb,1,1,c\n", {}, "row 3: unknown sink 'c'"),
        ("id,x,y,sink\na,0,0,\nb,1,1,a\nc,2,1,a\n", {"slots": 1}, "row 4: more nodes than slots"),
        ("id,x,y,sink\n0,0,0,0\n1,1,1,1\n2,2,2,0\n", {}, "is_sink or sink_id"),
        ("id,x,y,cluster,sink\na,0,0,A,yes\nb,1,1,B,no\n", {}, "row 3: unknown sink"),
        (LINKS + "n1,t,200\n", {}, "row 7: the RSSI 200"),
        (LINKS + "n1,t,loud\n", {}, "row 7: RSSI must be a finite"),
        ("rssi,s\na,-60\na,-61\n", {}, "row 3: duplicate id"),
        ('{"format": "tdma-gym-network", "version": 2}', {}, "version 2 .* upgrade"),
        ('{"format": "tdma-gym-network", "version": 1}', {}, "damaged .* 'snr' is missing"),
        ('{"format": "tdma-gym-network",\n', {}, "damaged JSON"),
    ],
)
def test_faults_name_the_file_the_row_and_the_cause(read, content, options, cause):
    with pytest.raises(InputError, match=rf"site\.csv: .*{cause}"):
        read(content, **{"clusters": 1, **options})


@pytest.mark.filterwarnings("ignore:.*no node reaches its sink")
def test_the_decimal_mark_can_be_named(read):
    content = "id\tx\ty\na\t1,250\t0\nb\t3\t4\n"
    found = [read(content, sinks="b", decimal=mark).node_positions[0, 0] for mark in ",."]
    assert found == [1.25, 1250]


def test_cluster_and_sink_columns(read):
    marked = read_network(EXAMPLES / "greenhouse.csv")
    assert (marked.sink_ids, marked.cluster.tolist()) == (("north", "south"), [0] * 4 + [1] * 3)
    assert marked.snr[0, 0] == pytest.approx(10**6 / (2.5**2 + 1.5**2 + 2.1**2) ** 1.5)
    named = read("id,x,y,sink\na,0,0,\nb,9,0,b\nc,1,0,b\nd,8,0,\n")
    assert (named.sink_ids, named.cluster.tolist()) == (("b",), [0, 0, 0])
    labelled = read("id,x,y,cluster\na,0,0,P\nb,1,0,P\nc,2,0,P\nd,1,0,Q\n")
    assert (labelled.sink_ids, labelled.cluster.tolist()) == (("b", "d"), [0, 0])
    assert np.isfinite(labelled.loss(labelled.candidates.T)).all()


def test_links_are_averaged_in_linear_power_and_gaps_are_reported(read):
    net = read(LINKS + "s,n4,-50\n", sinks=["s", "t"])
    assert net.snr == pytest.approx(np.array([[5500, 10], [10**1.95, 0], [0, 10**3.5], [0, 0]]))
    assert "25 of 30 links were never heard" in net.notes[0]
    assert any("reach no sink" in note and note.endswith("n4.") for note in net.notes)
    assert read(LINKS, sinks=["s", "t"], unheard_dbm=-110).snr[1, 1] == pytest.approx(0.1)


def test_a_matrix_equals_its_list_of_links(read):
    listed = read_network(EXAMPLES / "corridor-links.csv", 2)
    text = (EXAMPLES / "corridor-matrix.csv").read_text()
    spaced = text.replace(",,", ",-,").replace(",,", ",-,").replace(",\n", ",-\n").replace(",", " ")
    shouted = text[:20].upper() + text[20:]
    for saved in (text, text[4:], shouted, "RSSI in dBm, floor 2\n" + text, spaced, spaced[5:]):
        assert read(saved, clusters=2) == listed
    assert read("rssi,s,t\na,-60,-80\nb,,-70\n").sink_ids == ("s", "t")


def test_a_k7_trace_has_channels(read):
    packed = gzip.compress((EXAMPLES / "corridor.k7").read_bytes())
    low, high, both = (read(packed, sinks="0,4", channel=c).snr for c in (11, 26, None))
    assert both == pytest.approx((low + high) / 2)
    assert not np.allclose(low, high)
    with pytest.raises(InputError, match="the file has 11, 26"):
        read(packed, clusters=2, channel=12)


def test_clustering_finds_groups_whatever_the_order_and_respects_slots(read):
    rng = np.random.default_rng(0)
    points = np.repeat([[0, 0], [50, 0], [0, 50]], [10, 4, 4], axis=0) + rng.normal(size=(18, 2))
    rows = [f"r{index},{x},{y}\n" for index, (x, y) in enumerate(points)]

    def groups(order, **options):
        net = read("id,x,y\n" + "".join(order), clusters=3, **options)
        return {
            s: set(np.array(net.node_ids)[net.cluster == k]) for k, s in enumerate(net.sink_ids)
        }

    assert groups(rows) == groups(rows[::-1])
    assert sorted(map(len, groups(rows).values())) == [3, 3, 9]
    assert sorted(map(len, groups(rows, slots=5).values())) == [5, 5, 5]


def test_our_json_round_trips_exactly(tmp_path):
    for net in [*map(awkward_network, range(30)), read_network(EXAMPLES / "greenhouse.csv")]:
        write_network(tmp_path / "net.json", net)
        assert read_network(tmp_path / "net.json") == net


def test_limits(read, monkeypatch):
    with pytest.raises(InputError, match="row 5502: too many nodes"):
        read("id,x,y\n" + "".join(f"{i},{i},0\n" for i in range(6000)), clusters=2)
    with pytest.raises(InputError, match="too many clusters × slots"):
        read(CLEAN, clusters=2, slots=10**10)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2000)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    with pytest.raises(InputError, match="file is over the limit"):
        read(CLEAN + "\n" * 2000, clusters=2)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read(gzip.compress(b"\n" * 100_000), clusters=2)


def network_or_our_error(read, content):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy's would mean a NaN or an overflow
            warnings.filterwarnings("ignore", ".*no physical sense")
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            net = read(content, clusters=None if len(content) % 3 == 0 else 2)
    except InputError as error:
        assert "site.csv: " in str(error)  # noqa: PT017
    else:
        assert isinstance(net, Network)
        assert np.isfinite(net.loss(net.candidates.T)).all()


def saved_with(save):
    file = io.BytesIO()
    save(file, np.array([[0.5, 1], [4, 2], [7, 9], [3, 3]]))
    return file.getvalue()


FILES = [
    *(path.read_bytes() for path in sorted(EXAMPLES.iterdir())),
    (SAMPLES / "network-1.json").read_bytes(),
    saved_with(np.save),
    b"MATLAB 5.0".ljust(124) + saved_with(lambda f, xy: scipy.io.savemat(f, {"xy": xy}))[124:],
    b"0 -50 -60 -70\n-51 0 -62 -75\n-61 -63 0 -55\n-71 -74 -56 0\n",
    b"1 0.5 2\n2 4.5 1\n3 9 9\n4 1 7\n",
    b"gain 0 1 -58.2\ngain 1 2 -60\ngain 2 0 -70\nnoise 0 -104.1 4.0\n",
    b'{"nodes": [{"id": 1, "pos": [0, 1]}, {"id": 2, "pos": [5, 1]}, {"id": 3, "pos": [9, 4]}]}',
]
SPLICES = st.binary(max_size=3) | st.text(',;\t \n"-.e0919x{}[]:#²٣', max_size=5).map(str.encode)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("01a", max_size=1), inner),
    max_leaves=6,
)


@settings(max_examples=600)
@given(
    st.sampled_from(FILES),
    st.lists(st.tuples(st.integers(0, 500), st.integers(0, 12), SPLICES), max_size=4),
)
def test_a_damaged_file_gives_a_network_or_our_error(read, content, edits):
    for start, length, splice in edits:
        content = content[:start] + splice + content[start + length :]
    network_or_our_error(read, content)


@settings(max_examples=300)
@given(st.data())
def test_any_json_value_gives_a_network_or_our_error(read, data):
    document = json.loads((SAMPLES / "network-1.json").read_text())
    document[data.draw(st.sampled_from(sorted(document)))] = data.draw(JSON)
    network_or_our_error(read, json.dumps(document))


@given(st.binary(max_size=60), st.sampled_from([b"", b"\x1f\x8b", b"\xff\xfe", b"id,x,y\n", b"{"]))
def test_any_bytes_give_a_network_or_our_error(read, tail, head):
    network_or_our_error(read, head + tail)
