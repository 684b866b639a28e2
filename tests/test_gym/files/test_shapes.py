import io
import json
import pickle

import numpy as np
import pytest
import scipy.io

from tdma_gym import InputError
from tdma_gym.support import limits

XY = np.array([[0.5, 0], [4.5, 1], [9, 0.5], [2, 6.5], [7, 7]])
RSSI = np.array([[0, -52, -61, -78], [-51, 0, -57, -74], [-62, -56, 0, -67], [-77, -75, -66, 0]])
RECORDS = [{"id": index, "x": x, "y": y} for index, (x, y) in enumerate(XY.tolist(), 1)]


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def mat(compressed=True, **variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=compressed)
    return file.getvalue()


def short(value):
    return "" if isinstance(value, bytes) else str(value)[:24]


NUMBERED = [record.values() for record in RECORDS]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text(XY), {}),
        (text(XY, " ").replace(".", ","), {}),
        (text(NUMBERED, "\t"), {}),
        ("# surveyed in May\n" + text(XY, " "), {}),
        ("# x (m), y (m)\n" + text(XY, " "), {}),
        ("% columns: id x y\n% by tape\n" + text(NUMBERED), {}),
        (text([[y, "ok", x] for x, y in XY]), {"columns": "y,-,x"}),
        ("n,e\n" + text(XY[:, ::-1]), {"columns": ["y", "x"]}),
        ("tag,y,Across\n" + text(NUMBERED), {"columns": {"x": "y", "y": "across", "id": "tag"}}),
        (npy(XY), {}),
        (npy(XY.T.astype(">f4")), {}),
        (npy(np.column_stack([np.arange(1, 6), XY])), {}),
        (npy(np.array(list(map(tuple, NUMBERED)), [("id", "S2"), ("x", "f8"), ("y", "f8")])), {}),
        (mat(xy=XY, n=5, title="lab"), {}),
        (mat(False, x=XY[:, 0], y=XY[:, 1], t=np.arange(9)), {}),
        (mat(xy=XY, rssi=RSSI), {"variable": "xy"}),
        (json.dumps(RECORDS), {}),
        (json.dumps(XY.tolist()), {}),
        ("\n".join(map(json.dumps, RECORDS)), {}),
        ('{"site": {"floor": 2},\n"items": ' + json.dumps(RECORDS) + "}", {}),
        (json.dumps({"a": RECORDS[:2], "b": {"c": RECORDS}}), {"variable": "b.c"}),
        (json.dumps({r["id"]: {"at": {"x": str(r["x"]), "y": r["y"]}} for r in RECORDS}), {}),
        (json.dumps([{"archi": "m3", "uid": i, "pos": [x, y]} for i, x, y in NUMBERED]), {}),
    ],
    ids=short,
)
def test_positions_in_other_shapes(read, content, options):
    net = read(content, sinks="1", **options)
    assert net.node_ids == ("2", "3", "4", "5")
    assert np.array_equal(np.vstack([net.sink_positions, net.node_positions]), XY)


LINKS = [(a + 1, b + 1, value) for (a, b), value in np.ndenumerate(RSSI) if a != b]


@pytest.mark.parametrize(
    "content",
    [
        text(RSSI),
        "Floor 2\n" + text(RSSI, "   "),
        text(RSSI).replace("0", ""),
        text(RSSI, ";").replace("0", "NaN"),
        "1,2,3,4\n" + text(RSSI),
        npy(RSSI),
        npy(np.where(RSSI == 0, -np.inf, RSSI)),
        mat(gains=RSSI.astype("i1")),
        mat(False, gains=RSSI.astype(float)),
        json.dumps({"rssi": RSSI.tolist()}),
        text(LINKS, " "),
        npy(np.array(LINKS, float)),
        text([("gain", *link) for link in LINKS] + [("noise", 1, -104.1, 4.0)], "\t"),
        json.dumps({"links": [{"source": a, "target": b, "rssi": int(r)} for a, b, r in LINKS]}),
    ],
    ids=short,
)
def test_rssi_in_other_shapes(read, content):
    net = read(content, sinks="1")
    assert net.node_ids == ("2", "3", "4")
    assert 10 * np.log10(net.snr[:, 0]) - 100 == pytest.approx(RSSI[1:, 0])


def test_a_symmetric_matrix_does_not_lose_its_first_row_to_ids(read):
    net = read(text((RSSI + RSSI.T) / 2), sinks="1")
    assert net.node_ids == ("2", "3", "4")
    assert net.snr[0, 0] == pytest.approx(10**4.85)
    assert read("a,b,c,d\n" + text(RSSI), sinks="a").node_ids == ("b", "c", "d")


def test_markers_in_a_matrix_are_unheard(read):
    net = read("rssi,s,t\na,-60,0\nb,127,-70\n")
    assert net.snr == pytest.approx(np.diag([1e4, 1e3]))
    assert "Dropped 2 values" in net.notes[1]


def test_a_tossim_gain_follows_the_transmit_power(read):
    net = read("gain 1 0 -70\nnoise 0 -104 4\nnoise 1 -106 4\n", sinks="0", tx_power_dbm=-10)
    assert net.snr == pytest.approx(100)
    assert "budget=LinkBudget(noise_dbm=-105.0)" in net.notes[-1]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("rssi  1   2   3\n1     -47 -81\n2 -48     -66\n", {}, "row 2: .*a blank cell needs -"),
        ("   1   2   3\n1     -47 -81\n2 -48     -66\n3 -80 -65\n", {}, "a blank cell needs -"),
        ("src,peer,rssi\na,b,-60\n", {}, 'src, peer, rssi, but links also need dst.*"dst": "NAME"'),
        ("time,temp\n1.5,20\n2.5,21\n", {}, "found the columns time, temp, but positions need"),
        ("# time temp\n1.5 20\n2.5 21\n", {}, "found the columns time, temp"),
        ("id,e,n\na,1,2\n", {"columns": "x=e,y=north"}, "but not 'north'"),
        ("id,x,y\na,1,2\n", {"columns": "ex=x"}, "unknown role of a column 'ex'"),
        ("id,x (cm),y (cm)\na,1,2\n", {"units": "km"}, "contradicts"),
        ("7 1 2\n3 4 5\n9 0 2\n4 4 4\n", {}, r'several things.*columns=\["id", "x", "y"]'),
        ("0,1\n" + text(XY), {}, "the first row may number the columns"),
        ("[[]]", {}, "no header found"),
        ("0 3 4\n3 0 5\n4 5 0\n", {}, "several things"),
        (text(RSSI[1:, :1].repeat(2, axis=1)), {}, "a matrix must be square"),
        (text(-RSSI), {}, "a matrix must be square and in dBm"),
        ("0.5 oops\n" + text(XY, " "), {}, "no header"),
        (text(XY), {"columns": "id,x,y"}, "row 1: y is missing"),
        ("a b\nc d\n", {"columns": "id,x,y"}, "no row near the top has the 3 columns"),
        ("gian 0 1 -50\ngain 1 0 -51\ngain 2 0 -60\n", {}, "row 1: a TOSSIM file needs"),
        ("noise 0 -100 4\ngain 0 1 -50\ngain 1 0 50\n", {}, "row 3: the RSSI 50"),
        ('{"site": "lab"}', {}, "no list of records or rows, only the keys site"),
        ('[{"a": 1, "x": 2}]', {}, "found the columns a, x, but positions also need y"),
        ('[{"x": 1, "y": 2}, {"x": 3}]', {}, "row 2: y is missing"),
        (
            json.dumps({"sensors": RECORDS, "gateways": RECORDS}),
            {},
            "sensors, gateways; variable=",
        ),
        (mat(xy=XY, rssi=RSSI), {}, "xy, rssi; variable="),
        (mat(xy=XY * 1j), {}, "no plain array"),
        (mat(xy=XY)[:-5], {}, "damaged .mat"),
        (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", {}, "save it with -v7"),
        (npy(np.zeros((2, 2, 2))), {}, r"shape \(2, 2, 2\)"),
        (npy(np.array([{}, {}])), {}, "pickle"),
        (pickle.dumps(RECORDS), {}, "pickle"),
    ],
    ids=short,
)
def test_a_refusal_says_what_was_found_and_what_would_help(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, clusters=1, **options)


def test_the_limits_hold_for_every_shape(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RADIOS", 3)
    gains = text([("gain", *link) for link in LINKS], " ")
    for content in (text(XY), npy(XY), json.dumps(RECORDS), text(RSSI), mat(a=RSSI), gains):
        with pytest.raises(InputError, match="too many nodes"):
            read(content, clusters=1)
    with pytest.raises(InputError, match="too short for its shape"):
        read(npy(XY).replace(b"(5, 2), }" + b" " * 10, b"(50000000000, 2), }"), clusters=1)
    with pytest.raises(InputError, match="different fields"):
        read(json.dumps([{f"k{index}": 1} for index in range(1001)]), clusters=1)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read(mat(a=np.zeros((20, 20)), b=np.zeros((20, 20))), clusters=1)


def test_ids_of_64_bits_stay_apart(read, tmp_path):
    ids = np.uint64(0xF54332FF03D99380) + np.array([0, 1, 2, 9000], np.uint64)
    log = {"src": ids[1:], "dst": ids[[0, 0, 0]], "rssi": [-60.5, -70, -80]}
    scipy.io.savemat(tmp_path / "log.mat", log)
    net = read((tmp_path / "log.mat").read_bytes(), sinks=[int(ids[0])])
    assert net.node_ids == tuple(map(str, ids[1:].tolist()))
    rounded = read("src,dst,rssi\n3.79E+17,hub,-60\n3.79E+17,hub,-70\n", sinks="hub")
    assert any("may have merged radios" in note for note in rounded.notes)


@pytest.mark.parametrize("counter", [range(40), range(700, 740), [1, 2, 3, 5, 6, 9, 10]])
def test_a_column_that_counts_rows_is_not_taken_for_x(read, counter):
    trace = "".join(f"{count} {20 + count * 7 % 5}\n" for count in counter)
    with pytest.raises(InputError, match="columns="):
        read(trace, clusters=1)
    assert read(trace, clusters=1, columns="x,y").nodes == len(counter) - 1


@pytest.mark.parametrize("rule", ["", "-------  -----------  ---  ---\n", "=" * 30 + "\n"])
@pytest.mark.parametrize("first", ["Big Radio 2", "Mast"])
def test_columns_aligned_by_spaces(read, rule, first):
    rows = [("gate", first, 0, 0), ("bed 1", "Soil probe", 3, 4), ("bed 2", "Probe", -5, 1.5)]
    lines = "".join("{:9}{:13}{:3}  {:3}\n".format(*row) for row in rows)
    net = read(f"node id  model          x    y\n{rule}{lines}", sinks="gate")
    assert net.node_ids == ("bed 1", "bed 2")
    assert net.node_positions.tolist() == [[3, 4], [-5, 1.5]]
