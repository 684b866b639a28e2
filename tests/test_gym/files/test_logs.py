import csv
import gzip
from collections import defaultdict

import numpy as np
import pytest

from support import outside_data, slot_value
from tdma_gym import InputError, LinkBudget, read_network

K7 = '{"channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'


def dbm(net):
    """Each node's power at the first sink."""
    with np.errstate(divide="ignore"):
        return dict(zip(net.node_ids, 10 * np.log10(net.snr[:, 0]) - 100, strict=True))


def delivered(net):
    return {name: slot_value(net, [node]) for node, name in enumerate(net.node_ids)}


def mean_dbm(readings):
    return 10 * np.log10(np.mean(10 ** (np.array(readings) / 10)))


def log_of(links):
    return "src,dst,rssi\n" + "".join(f"{n},hub,{r}\n" for n, rs in links.items() for r in rs)


def k7(*rows):
    return K7 + "".join(f"2024-03-02T08:00:00.0,{row}\n" for row in rows)


def noted(net, text):
    return any(text in note for note in net.notes)


@pytest.mark.parametrize(
    ("junk", "note"),
    [
        *(([marker], "Dropped 1 value of 0, -1 or 127") for marker in (0, -1, 127, "-1.0")),
        (["NaN", ""], "No RSSI is given in 2 rows"),
        ([-40], "Dropped 1 reading too strong"),
        ([-40, -41, -12], "Dropped 3 readings too strong"),
        ([37], "Dropped 1 value that cannot be a received power, the first in row 6"),
    ],
)
def test_junk_is_dropped_and_counted(read, junk, note):
    good = [-93, -94, -92, -93]
    net = read(log_of({"barn": good + junk}), sinks="hub")
    assert dbm(net)["barn"] == pytest.approx(mean_dbm(good))
    assert noted(net, note)


def test_a_link_that_one_reading_decides_is_named(read):
    net = read(log_of({"a": [-90, -91, -65], "b": [-60, -70], "c": [-93, -5]}), sinks="hub")
    assert noted(net, "sound: a to hub, b to hub, c to hub.")
    assert dbm(net)["c"] == pytest.approx(-93)


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_leaves_rayleigh_fading_alone(read, seed):
    rng = np.random.default_rng(seed)
    links = {
        f"n{index}": (rng.uniform(-90, -50) + 10 * np.log10(rng.exponential(size=size))).round()
        for index, size in enumerate([2, 3, 4, 5, 8, 20] * 200 + [100, 1000] * 10)
    }
    found = dbm(read(log_of(links), sinks="hub"))
    assert max(abs(found[name] - mean_dbm(rs)) for name, rs in links.items()) < 0.1


def test_corrupt_packets_among_fading_are_found(read):
    rng = np.random.default_rng(0)
    links = {f"n{i}": list(-88 + 10 * np.log10(rng.exponential(size=60))) for i in range(100)}
    spoilt = {n: rs + list(rng.uniform(-65, -10, rng.integers(6))) for n, rs in links.items()}
    found = dbm(read(log_of(spoilt), sinks="hub"))
    assert found == pytest.approx({name: mean_dbm(rs) for name, rs in links.items()})


def test_a_steadily_strong_channel_is_no_junk(read):
    rows = [(11, -60), (12, -84), (13, -86)] * 20
    text = "src,dst,channel,rssi\n" + "".join(f"a,hub,{c},{r}\n" for c, r in [*rows, (12, -20)])
    assert dbm(read(text, sinks="hub"))["a"] == pytest.approx(mean_dbm([-60, -84, -86]))


@pytest.mark.parametrize("channel", [99, 12, ""])
def test_a_few_rows_on_a_channel_of_their_own_are_junk(read, channel):
    text = "src,dst,channel,rssi\n" + "a,hub,11,-93\n" * 100
    net = read(text + f"a,hub,{channel},-20\n" * 3, sinks="hub")
    assert dbm(net)["a"] == pytest.approx(-93)
    assert noted(net, "Dropped 3 readings too strong")
    assert noted(read(text + f"a,hub,{channel},-20\n" * 40, sinks="hub"), "sound: a to hub.")


@pytest.mark.parametrize("size", [2, 3, 4])
def test_one_row_never_moves_a_link_by_3_db_unnamed(read, size):
    links = {f"n{-odd}": [-90] * (size - 1) + [odd] for odd in range(-89, -2)}
    net = read(log_of(links), sinks="hub")
    moved = [name for name, level in dbm(net).items() if level > -86.9]
    assert len(moved) > 8
    assert all(noted(net, f" {name} to hub") for name in moved)


def test_links_that_rest_on_few_rows_are_named(read):
    links = {"steady": [-70, -71] * 5, "halves": [-93, -93, -40, -40], "once": [-40]}
    assert noted(read(log_of(links), sinks="hub"), "sound: halves to hub, once to hub.")
    assert not noted(read(log_of({"a": [-70], "b": [-80]}), sinks="hub"), "sound")


@pytest.mark.parametrize("floor", [-128, -127, -110, -200])
def test_a_floor_is_no_reading(read, floor):
    net = read(log_of({"a": [-70] + [floor] * 9, "b": [floor], "c": [-80]}), sinks="hub")
    assert dbm(net) == pytest.approx({"a": -70, "b": -np.inf, "c": -80})
    assert noted(net, f"Dropped 10 values of {floor},")


def test_minus_128_is_a_reading_where_it_can_be_one(read):
    links = {"a": [-128], "b": [-90]}
    quiet = read(log_of(links), sinks="hub", budget=LinkBudget(noise_dbm=-137))
    assert 10 * np.log10(quiet.snr[0, 0]) == pytest.approx(9)
    assert dbm(read(log_of(links | {"c": [-124]}), sinks="hub"))["a"] == pytest.approx(-128)
    assert dbm(read("rssi,hub\na,-128\nb,-90\n"))["a"] == -np.inf


def test_a_crc_that_fails_most_rows_is_asked_about(read):
    text = "src,dst,rssi,crc_status\n" + "a,hub,-90,0\n" * 50 + "a,hub,-30,1\n"
    with pytest.raises(
        InputError, match=r'50 of 51 rows failed.*columns={"crc_error": "crc_status"}'
    ):
        read(text, sinks="hub")
    for role, level in [("crc_error", -90), ("crc", -30)]:
        net = read(text, sinks="hub", columns=f"{role}=crc_status")
        assert dbm(net)["a"] == pytest.approx(level)


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("sent,received", "100,3"),
        ("packets_sent,packets_lost", "200,194"),
        ("rx_count,lost", "3,97"),
        *(("per", "0.97"), ("PER", "97"), ("PER (%)", "97"), ("packet loss (%)", "97%")),
    ],
)
def test_ways_to_say_that_few_packets_arrived(read, names, cells):
    text = f"src,dst,rssi,{names}\na,hub,-70,{cells}\nb,hub,-70\n"
    assert delivered(read(text, sinks="hub"))["a"] == pytest.approx(0.03)
    assert dbm(read(text, sinks="hub", rssi_only=np.True_))["a"] == pytest.approx(-70)


@pytest.mark.parametrize(
    ("names", "cells", "note"),
    [
        ("PER (%)", "0.5", "the error rate"),
        ("sent,received", "100,102", "'received' is unused"),
        ("sent,received", "1700000000.1,1700000000.2", "'received' is unused"),
        ("sent,received", "08:00:01,08:00:02", "'received' is unused"),
        ("received", "3", "'received' is unused"),
        ("loss", "0.97", "'loss' is unused"),
        ("power", "-30", 'columns={"tx_power": "power"}'),
    ],
)
def test_columns_that_leave_a_link_as_measured(read, names, cells, note):
    net = read(f"src,dst,rssi,{names}\na,hub,-70,{cells}\n", sinks="hub")
    assert dbm(net)["a"] == pytest.approx(-70)
    assert noted(net, note)


def test_a_bare_power_is_the_transmit_power_only_if_said_or_in_a_testbed(read):
    text = "src,dst,rssi,power\na,h,-70,-30\nb,h,-70,-35\n"
    assert dbm(read(text, sinks="h")) == pytest.approx({"a": -70, "b": -70})
    referred = pytest.approx({"a": -40, "b": -35})
    assert dbm(read(text, sinks="h", columns="tx_power=power")) == referred
    assert dbm(read(text.replace("src,dst", "tx_node,rx_node"), sinks="h")) == referred


def test_a_budget_moves_a_log_only_if_it_states_a_power(read):
    text = "src,dst,txpower,rssi\na,hub,-10,-88\n"
    for stated, level in [({}, -88), ({"tx_power_dbm": 0}, -78), ({"tx_power_dbm": 0.0}, -78)]:
        for noise in (-100, -105):
            net = read(text, sinks="hub", budget=LinkBudget(**stated, noise_dbm=noise))
            assert 10 * np.log10(net.snr[0, 0]) + noise == pytest.approx(level)


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("crc", 1, 0), ("CRC ok", "True", "False"), ("crc_error", 0, 1), ("crc", "OK", "BAD")],
)
def test_rows_that_failed_their_crc_make_no_link_and_no_radio(read, column, good, bad):
    text = f"src,dst,rssi,{column}\na,hub,-80,{good}\na,hub,-70,{bad}\nq7,hub,?,{bad}\n"
    net = read(text + f"a,hub,-80,{good}\n", sinks="hub")
    assert dbm(net) == pytest.approx({"a": -80})
    assert noted(net, "Dropped 2 rows that failed the CRC")


def test_columns_that_only_share_a_name_are_unused(read):
    text = "src,dst,rssi,crc,power\na,hub,-80,0x3fa2,3.01\na,hub,-80,0,2.9\n"
    net = read(text, sinks="hub")
    assert dbm(net) == pytest.approx({"a": -80})
    assert noted(net, "'crc' does not look like")


def test_the_columns_of_testbeds(read):
    iotlab = "channel,power,rx_node,tx_node,pkt_num,rssi,lqi\n"
    iotlab += "18,-3,2,4,0,-68,250\n18,-3,2,4,1,0,0\n18,-3,2,4,2,-69,248\n"
    mercator = "timestamp,mac,frequency,rssi,crc,expected,srcmac,txpower\n"
    mercator += "t,2,11,-68,1,1,4,0\nt,2,11,-69,1,1,4,0\nt,2,11,-50,1,0,00,0\n"
    for text in (iotlab, mercator):
        assert dbm(read(text, sinks="2")) == pytest.approx({"4": mean_dbm([-68, -69])})


def test_readings_are_referred_to_one_transmit_power(read):
    text = "src,dst,txpower,rssi\na,hub,-20,-98\na,hub,-10,-88\na,hub,5,-73\n"
    net = read(text, sinks="hub")
    assert dbm(net)["a"] == pytest.approx(-78)
    assert noted(net, "Referred 3 rows")
    assert dbm(read(text, sinks="hub", budget=LinkBudget(-7)))["a"] == pytest.approx(-85)
    assert dbm(read(text, sinks="hub", columns="tx_power="))["a"] == pytest.approx(
        mean_dbm([-98, -88, -73])
    )
    in_mw = "src,dst,tx power (mW),rssi\na,hub,100,-58\na,hub,1,-78\n"
    assert dbm(read(in_mw, sinks="hub"))["a"] == pytest.approx(-78)
    one = "src,dst,txpower,rssi\na,hub,-10,-88\n"
    found = [dbm(read(one, sinks="hub", tx_power_dbm=power))["a"] for power in (None, 0)]
    assert found == pytest.approx([-88, -78])


@pytest.mark.parametrize("radio", [{}, {"threshold_db": 9, "budget": LinkBudget(noise_dbm=-105)}])
def test_links_agree_with_their_delivery_ratio(read, radio):
    text = k7("1,0,11,-76,1.0,50", "2,0,11,-76,0.5,50", "3,0,11,-76,0.0,50", "4,0,11,,0.3,50")
    net = read(text, sinks="0", **radio)
    assert net.snr[0, 0] == read(text, sinks="0", rssi_only=True, **radio).snr[0, 0]
    assert [delivered(net)[name] for name in "234"] == pytest.approx([0.5, 0, 0.3])
    assert noted(net, "Weakened 1 link")
    assert noted(net, "1 link with a pdr of 0")
    assert dbm(read(text, sinks="0", rssi_only=True))["3"] == pytest.approx(-76)


def test_a_ratio_that_luck_explains_changes_nothing(read):
    text = k7("1,0,11,-81,0.85,20", "2,0,11,-81,0.85,2000", "3,0,11,-50,0.98,100000")
    net = read(text, sinks="0")
    assert [dbm(net)["1"], delivered(net)["2"], dbm(net)["3"]] == pytest.approx([-81, 0.85, -50])


@pytest.mark.parametrize(("name", "cell"), [("pdr", "0.4"), ("PRR (%)", "40"), ("pdr", "40%")])
def test_ways_to_write_a_ratio(read, name, cell):
    net = read(f"src,dst,rssi,{name}\na,hub,-70,{cell}\n", sinks="hub")
    assert delivered(net)["a"] == pytest.approx(0.4)


def test_a_ratio_holds_at_the_power_at_which_it_was_measured(read):
    text = "src,dst,txpower,rssi,pdr\na,hub,-20,-91,0.1\na,hub,-3,-74,0.5\n"
    assert delivered(read(text, sinks="hub", tx_power_dbm=-3))["a"] == pytest.approx(0.5)
    assert delivered(read(text, sinks="hub", tx_power_dbm=7))["a"] == pytest.approx(0.5**0.1)


def test_k7_blanks_and_lists(read):
    rows = ["1,0,,-66,1,40", "1,0,11.0,-63,1,20", "1,0,[12],-70,1,20", "1,0,[11;12],-60,1,20"]
    text = k7(*rows, ",,11,-40,0.7,100", "1,NaN,11,-40,0.7,100")
    assert dbm(read(text, sinks="0", channel=11)) == pytest.approx({"1": -63})
    assert dbm(read(text, sinks="0", channel=12)) == pytest.approx({"1": -70})
    net = read(text.replace(",channel,", ",channels,"), sinks="0")
    assert dbm(net) == pytest.approx({"1": mean_dbm([-66, -63, -70, -60])})
    assert noted(net, "All 2 channels")
    assert noted(net, "Dropped 2 rows with no src or dst")


def test_a_listed_channel_with_no_row_delivered_nothing(read):
    text = k7("1,0,11,-70,1,100", "1,0,12,-70,1,100", "2,0,11,-70,0.8,100", "3,0,,-70,0.8,100")
    found = delivered(read(text, sinks="0"))
    assert [found["2"], found["3"]] == pytest.approx([0.4, 0.8])
    assert delivered(read(text, sinks="0", channel=11))["2"] == pytest.approx(0.8)


def test_the_public_trace_delivers_no_more_than_was_measured():
    path, ratios = outside_data("deployments/grenoble.k7.gz"), defaultdict(list)
    for row in csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines()[1:]):
        ratios[row["src"], row["dst"], row["channel"]].append(float(row["pdr"]))
    measured = defaultdict(float)
    for (src, dst, _), values in ratios.items():
        measured[src, dst] += np.mean(values) / 16
    net = read_network(path, clusters=12)
    for (node, sink), snr in np.ndenumerate(net.snr):
        modelled = np.exp(-net.threshold / snr) if snr else 0
        assert modelled == pytest.approx(measured[net.node_ids[node], net.sink_ids[sink]], abs=0.07)


def test_ids_that_differ_only_in_case_are_named(read):
    text = "src,dst,rssi\nPump,hub,-71\npump,hub,-90\n"
    assert noted(read(text, sinks="hub"), "'Pump' and 'pump'")
    with pytest.raises(InputError, match=r"unknown sink 'HUB'.*there is 'hub'"):
        read(text, sinks="HUB")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (log_of({"a": [45, 47, 0]}), {}, "row 2: the RSSI 45 is not a received power"),
        (log_of({"a": [0, 127]}), {}, "no link was heard.*Dropped 2 values"),
        (log_of({"a": [-70]}), {"tx_power_dbm": 5}, "unless a column gives the transmit power"),
        ("src,dst,rssi,crc\na,hub,-70,0\n", {}, 'every row failed.*columns={"crc_error": "crc"}'),
        ("src,dst,rssi,txpower\na,hub,-70,255\na,hub,-75,3\n", {}, "row 2: txpower must be"),
        ("src,dst,rssi,txpower\na,hub,-70,0\na,hub,-75,\n", {}, "row 3: txpower must be"),
        ("src,dst,rssi,pdr\na,hub,-70,1\na,hub,-70,7\n", {}, "row 3: 7 is not a .*rssi_only=True"),
        ("src,dst,rssi\n,hub,-70\n", {}, "row 2: an id is missing"),
    ],
)
def test_logs_that_are_refused(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, sinks="hub", **options)


def heard_dbm(net):
    return dict(zip(net.node_ids, (10 * np.log10(net.snr[:, 0]) - 100).round(), strict=True))


def test_the_log_of_one_receiver_needs_no_column_for_it(read):
    net = read("src,rssi\na,-70\nb,-82\na,-70\nEnd of log\n", sinks=["gw"])
    assert heard_dbm(net) == {"a": -70, "b": -82}
    assert any("'gw' is taken to have received every row" in note for note in net.notes)
    with pytest.raises(InputError, match="name that receiver with sinks="):
        read("src,rssi\na,-70\nb,-82\n", clusters=1)
    with pytest.raises(InputError, match="row 4: 'Total' looks like a summary"):
        read("src,rssi\na,-70\nb,-82\nTotal,-152\n", sinks=["gw"])
    with pytest.raises(InputError, match=r'columns={"dst": "heard_by"}'):
        read("src,heard_by,rssi\na,other,-70\nb,gw,-82\n", sinks=["gw"])


@pytest.mark.parametrize("lost", [",,", "a,,", ",gw,NaN"])
def test_a_lost_packet_with_no_ids_is_dropped(read, lost):
    net = read(f"seq,src,dst,rssi\n1,a,gw,-70\n2,{lost}\n3,b,gw,-80\n", sinks=["gw"])
    assert heard_dbm(net) == {"a": -70, "b": -80}
    assert any("Dropped 1 row with no src or dst" in note for note in net.notes)
