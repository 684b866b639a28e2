"""Tables of traffic as their owners keep them. All are invented, in the shapes of real ones."""

import json
import math
from datetime import datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from tdma_gym import InputError, Network, read_flows, read_traffic, write_traffic

# Perfect links: a to d send to hub, and e to far, which hears none of the others.
NET = Network(
    [[1e9, 0]] * 4 + [[0, 1e9]], [0, 0, 0, 0, 1], node_ids="abcde", sink_ids=["hub", "far"]
)
MS = {"slot_ms": 10}


@pytest.fixture
def read(tmp_path):
    def read_text(text, net=NET, **options):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return read_traffic(tmp_path / "table", net, **options)

    return read_text


def windows(traffic):
    return list(zip(traffic.release.tolist(), traffic.deadline.tolist(), strict=True))


def said(traffic):
    return " ".join(traffic.notes)


def edf_share(traffic):
    """Of the deadlines met in one cluster of perfect links, where no scheduler does better."""
    waiting, met = sorted(windows(traffic), key=lambda window: window[1]), 0
    for slot in range(traffic.horizon):
        live = next((window for window in waiting if window[0] <= slot < window[1]), None)
        if live:
            waiting.remove(live)
            met += 1
    return met / traffic.packets


RECORDS = [{"src": "a", "periodMs": 40, "maxLatencyMs": 30}, {"src": "b", "periodMs": 80}]
NESTED = [
    {"src": ["a"], "period": {"value": 40, "unit": "ms"}, "life": {"value": 0.03, "unit": "s"}},
    {"src": ["b"], "period": {"value": 8, "unit": "slots"}},
]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("node,period (s),deadline_us\na,0.04,30000\nb,0.08,80000", MS),
        ("node;Period [ms];Deadline [µs]\na;40,0;30000\nb;80;80000", MS),
        ("node,periodMs,deadlineMs\na,40,30\nb,80,80", MS),
        ("node,Period in ms,deadline/slots\na,40,3\nb,80,8", MS),
        ("node,period,deadline,phase\na,40 ms,0.03s,0\nb,8 slots,80000000 ns,0", MS),
        ("node,period,deadline\na,00:00:04,00:00:03\nb,00:00:08,00:00:08", {"slot_ms": 1000}),
        ("node,period,deadline,unit\na,40,30,ms\nb,0.08,0.08,s", MS),
        ("node,period,deadline,unit\na,4,3,lux\nb,8,8,ppm", {}),
        ("node,period (s),deadline\na,0.04,30\nb,0.08,80", {**MS, "time_unit": "ms"}),
        (f"node,period_s,life_s\na,{0.1 * 0.4},{0.3 - 0.27}\nb,0.08,{0.7 + 0.1 - 0.72}", MS),
        (
            "stream,src,dst,size,period,deadline,jitter\n"
            "0,a,[hub],400,1000000,750000,9\n1,b,[hub],100,2000000,2000000,9",
            {"slot_ms": 0.25, "time_unit": "ns"},
        ),
        (
            "PCP,StreamName,SourceNode,DestinationNode,Size,Period,Deadline\n"
            "7,f1,a,hub,80,4000,3000\n6,f2,b,hub,80,8000,8000",
            {"slot_ms": 1, "time_unit": "us"},
        ),
        ("Task,BCET,WCET,Period,Deadline,Priority\na,0,1,4,3,1\nb,1,1,8,8,2", {}),
        ("Name C T D\na 1 4 3\nb 1 8 8", {"columns": "period=T,deadline=D"}),
        (
            "ID,Message,DLC,Transmitter,Cycle Time [ms],Deadline [ms]\n"
            "0x10,Brake,8,a,40,30\n0x20,Door,2,b,80,",
            MS,
        ),
        ("node,period,delay_bound\na,4,3\nb,8,none", {}),
        ("Each node and its period\nnode,period,life\na,4,3\nb,8,8", {}),
        ("node  what       period  life\n----  ---------  ------  ----\n"
         "a     Air probe  40 ms   30 ms\nb     Door       80 ms   80 ms", MS),
        ("| node | period | life |\n|---|--:|--:|\n| a | 4 | 3 |\n| b | 8 | 8 |", {}),
        ("a,x,4,3\nb,y,8,8", {"columns": ["node", "-", "period", "life"]}),
        (json.dumps({"links": [{"to": 1}], "streams": RECORDS}), MS),
        ("\n".join(map(json.dumps, RECORDS)), MS),
        (json.dumps(NESTED), MS),
        ("node,period_ms,life (s)\n-,ms,sec\na,40,0.03\nb,80,0.08", MS),
        ("node,period,deadline\n,ms,[s]\na,40,0.03\nb,80,0.08", MS),
        ("node,period,period_unit,deadline,deadline_unit\na,40,ms,0.03,s\nb,0.08,s,80,ms",
         {**MS, "time_unit": "us"}),
        ("node,period,deadline,unit\na,0.04,0.03,s\nb,8,8,ticks", {**MS, "time_unit": "slots"}),
        ("who,T (ms),D (s)\na,40,0.03\nb,80,0.08", {**MS, "columns": "node,period,life"}),
        ("node,period (ms),period (slots),life\na,99,4,3\nb,99,8,8",
         {"columns": "period=period (slots)"}),
        ("id,period,life,tx\na,4,3,on\nb,8,8,off", {}),
        ("node,period,life,unit,community\na,4,3,%,S\nb,8,8,h,S", {}),
    ],
    ids=lambda value: str(value)[:30],
)  # fmt: skip
def test_the_same_flows_in_many_shapes(read, text, options):
    traffic = read(text, **options)
    expected = [(t, t + 3) for t in range(0, 48, 4)] + [(t, t + 8) for t in range(0, 48, 8)]
    assert (windows(traffic), traffic.node.tolist()) == (expected, [0] * 12 + [1] * 6)
    assert "moved" not in said(traffic)


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("release", [5_000_000, 5_000_003, 5_000_100], {}),
        ("ASN", [2**39, 2**39 + 3, 2**39 + 100], {}),
        ("time (s)", ["1700000000.01", "1700000000.04", "1700000001.01"], MS),
        ("timestamp", [1700000000123456789 + k * 10**7 for k in (0, 3, 100)],
         {**MS, "time_unit": "ns"}),
        ("time", ["00:00:59.5", "00:00:59.53", "00:01:00.5"], MS),
        ("time", ["2024-02-29 23:59:59.5", "2024-02-29 23:59:59.53", "2024/03/01 00:00:00.5"], MS),
        ("time", ["2024-05-01 9:59:59.5 +0000 UTC", "2024-05-01 11:59:59.53 +0200 CEST",
                  "2024-05-01 10:00:00.5Z"], MS),
        ("received_at", ["2024-05-01T10:00:00.123456789Z", "2024-05-01T12:00:00.153456789+02:00",
                         "2024-05-01 10:00:01.123456789 UTC"], MS),
    ],
)  # fmt: skip
def test_a_log_whose_clock_does_not_start_at_0(read, header, times, options):
    rows = [f"{node},{time},-80" for node, time in zip("abc", times, strict=True)]
    text = "\n".join([f"dev_eui,{header},rssi", rows[1], rows[0], rows[2]])
    traffic = read(text, life="5 slots", **options)
    assert windows(traffic) == [(3, 8), (0, 5), (100, 105)]
    assert f"Slot 0 begins at the first release, which is {times[0]} in row 3" in said(traffic)


def test_deadlines_move_with_the_clock_and_a_near_clock_stays(read):
    assert windows(read("node,release,deadline\na,2000007,2000009")) == [(0, 2)]
    assert windows(read("node,release,deadline\na,845120,845125")) == [(845120, 845125)]
    assert windows(read("node,release,deadline\na,300,9999999", horizon=400)) == [(300, 400)]


def test_a_horizon_takes_the_start_of_a_long_log(read, tmp_path):
    start = datetime(2024, 1, 1)
    text = "node,time\n" + "".join(f"a,{start + timedelta(hours=h)}\n" for h in range(9))
    with pytest.raises(InputError, match="horizon= takes only the first"):
        read(text, life="1 s", **MS)
    traffic = read(text, life="1 s", horizon=360_050, **MS)
    assert windows(traffic) == [(0, 100), (360_000, 360_050)]
    assert "leaves out 7 packets" in said(traffic)
    assert "cuts short the lives of 1 of 2 packets" in said(traffic)
    for name in ("saved.json", "saved.csv"):
        write_traffic(tmp_path / name, NET, traffic)
        assert read_traffic(tmp_path / name, NET).notes == ()
        assert "lives of 1 of 1 packet" in said(read_traffic(tmp_path / name, NET, horizon=9))


@pytest.mark.parametrize("seed", range(20))
def test_a_packet_gets_just_the_slots_that_lie_within_its_life(read, seed):
    """Against exact arithmetic, on periods that are not whole slots."""
    rng = np.random.default_rng(seed)
    slot = int(rng.choice([4, 10, 15]))
    period, phase, life = (int(rng.integers(least, 90)) for least in (15, 0, 30))
    text = f"node,period (s),phase (s),life (s)\na,{period / 1e3},{phase / 1e3},{life / 1e3}"
    traffic = read(text, slot_ms=slot)
    starts = [Fraction(phase + k * period, slot) for k in range(traffic.packets)]
    expected = [(math.ceil(t), math.floor(t + Fraction(life, slot))) for t in starts]
    assert windows(traffic) == expected
    assert traffic.packets * period % slot == 0 or phase >= period  # whole cycles
    assert traffic.rates[0, 0] == pytest.approx(slot / period)
    if later := sum(t.denominator > 1 for t in starts):
        assert f"{later} release" in said(traffic)


def test_flows_get_whole_lives_unless_a_horizon_is_given(read):
    text = "node,period,phase\n" + "".join(f"{node},8,7\n" for node in "abcd")
    assert (edf_share(read(text)), read(text).horizon) == (1, 55)
    cut = read(text, horizon=48)
    assert edf_share(cut) == 0.875
    assert "cuts short the lives of 4 of 24 packets" in said(cut)


@pytest.mark.parametrize("life", [3, 40, 1000, 10**9])
def test_a_quiet_ending_does_not_hide_an_overload(read, life):
    traffic = read("node,period,phase,life\n" + "".join(f"{n},2,1,{life}\n" for n in "abcd"))
    assert edf_share(traffic) == pytest.approx(0.5, abs=0.015)
    is_cut = (traffic.deadline - traffic.release < life).any()
    assert is_cut == (life >= 1000) == ("cuts short" in said(traffic))


def test_one_long_life_is_kept_beside_many_short_ones(read):
    traffic = read("node,period,life\na,1000,3000\nb,2,2")
    assert windows(traffic) == [(0, 3000)] + [(t, t + 2) for t in range(0, 1000, 2)]


def test_rare_flows_get_one_cycle_even_beside_a_dead_link(read):
    net = Network([[1e3]] * 49 + [[0]], [0] * 50, node_ids=map(str, range(50)))
    rows = "".join(f"{node},31,{node * 0.6:.1f}\n" for node in range(50))
    traffic = read("node,period_s,phase_s\n" + rows, net, **MS)
    assert windows(traffic) == [(60 * node, 60 * node + 3100) for node in range(50)]


@pytest.mark.parametrize(("periods", "span"), [((997, 991), 10_967), ((30_000, 20_000), 60_000)])
def test_long_cycles(read, periods, span):
    traffic = read("node,period\na,{}\nb,{}".format(*periods))
    assert windows(traffic) == [(t, t + p) for p in periods for t in range(0, span, p)]
    assert ("only the start of their cycle" in said(traffic)) == (span < math.lcm(*periods))


JOBS = "node,release,deadline,period\na,0,10,10\na,10,20,10\nb,0,15,15"


def test_packets_with_their_period_are_read_as_the_caller_says(read):
    assert windows(read(JOBS, columns="period=")) == [(0, 10), (10, 20), (0, 15)]
    assert read(JOBS, columns="phase=release", horizon=30).packets == 3 + 2 + 2
    assert read("node,release,deadline,period\na,0,3,8\na,4,3,8").packets == 12


@pytest.mark.parametrize("destination", ["e", "far", "[hub, far]", "cloud"])
def test_a_destination_that_is_not_the_sink_gives_a_warning(read, destination):
    text = f'src,dst,period\ne,far,4\na,"{destination}",4\nb,hub,4'
    with pytest.warns(UserWarning, match="in 1 row, 'dst' is not .* row 3: 'a' sends to 'hub'"):
        assert "'dst' is not" in said(read(text))
    assert "Unused columns: 'dst'" in said(read(text, columns="destination="))


@pytest.mark.parametrize("title", ["destinations", "Receivers", "end_node"])
def test_a_destination_is_checked_under_its_other_names(read, title):
    with pytest.warns(UserWarning, match="in 1 row, .* row 4"):
        read(f"src,{title},period\na,-,4\nb,['hub'],4\nc,['a'],4")


@pytest.mark.parametrize("title", ["offset", "slot"])
def test_a_place_in_the_slotframe_does_not_hide_the_clock(read, title):
    text, options = f"node,{title},time\na,3,100\nb,3,201", {"life": 2, "time_unit": "slots"}
    with pytest.warns(UserWarning, match=f"released at '{title}', though 'time' holds times"):
        read(text, **options)
    traffic = read(text, columns="release=time", **options)
    assert windows(traffic) == [(100, 102), (201, 203)]
    assert "Warning" not in said(traffic)


def test_notes_say_what_an_option_or_a_convention_settled(read):
    flows = [{"src": "a", "period_ms": 100, "offset_ms": 20, "deadline": 30}]
    notes = said(read(json.dumps({"tick": "us", "flows": flows}), time_unit="ms", **MS))
    for part in ("Unused keys: tick=us", "in ms (deadline)", "'deadline' counts from each release"):
        assert part in notes


@pytest.mark.parametrize(
    "title",
    ["period (days)", "period [10 ms]", "period_10ms", "period (%)", "rate_hz", "T (slotframes)"],
)
def test_an_option_does_not_overrule_a_unit_that_the_table_states(read, title):
    with pytest.raises(InputError, match=r"is given in .*; write it in one of slots, ns"):
        read(f"node,{title}\na,50", columns={"period": title}, time_unit="ms", **MS)


def test_notes_name_all_that_was_ignored_or_assumed(read):
    notes = said(read("talker,period,ttl,weight,size,room\na,4,none,,80,hall\nb,4,2,1,n/a,"))
    for part in (
        *("node is 'talker'", "life is 'ttl'", "Unused columns: 'size', 'room'", "count slots"),
        *("'ttl' has no value in 1 row", "'weight' has no value in 1 row", "start together"),
    ):
        assert part in notes


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (JOBS, {}, """'period' would make each row an endless flow.*columns={"period": ""}"""),
        ("node,arrival,deadline,period\na,5,15,10\nb,0,8,8", {}, "endless flow"),
        ("node,start,life,period\na,0,5,10\na,11,5,10", {}, "endless flow"),
        ("node,time,interval\na,10:00:00,60\na,10:01:00,60", {}, "endless flow"),
        ("node,period,e2e_delay\na,10,2\nb,20,none", {}, 'columns={"life": "e2e_delay"}'),
        ("node,period,start_at\na,10,soon\nb,20,5 ms", {}, 'columns={"phase": "start_at"}'),
        ("Task,C,Period,D\na,1,10,3", {}, 'columns={"life": "D"}'),
        ("node,period,MaxTransitTime\na,10,3", {}, 'columns={"life": "MaxTransitTime"}'),
        (
            "node,period,lifetime,e2e_deadline\na,9,900,5",
            {},
            '"life": "e2e_deadline".*"life": "lifetime"',
        ),
        ('[{"node": "a", "period": 9, "deadline": {"max": 3}}]', {}, ': "deadline.max"'),
        ("node,period,release,absolute_deadline\na,100,20,30", {}, "counts from each release"),
        ("node,period,cycle_unit\na,4,s", {}, 'columns={"unit": "cycle_unit"}'),
        ("node,period,unit\na,4,days", {}, "period is given in 'days'"),
        ("task,sender_name,period\na,c,4\nb,c,4", {}, "'sender_name' holds nodes' ids too"),
        ("node,period (ms),period (s)\na,1000,1", MS, 'choose one, as in columns={"period": '),
        ("node,period (ms)\na,100", {"columns": "node,period"}, "in ms, not in slots"),
        ("node;period_ms;life_ms\na;10.000;5.000", {"slot_ms": 1}, "separate thousands"),
        ("node,period\na,4\nb,", {}, "row 3: .* sent only on events"),
        ("node,date,time,life_s\na,1.2.24,9:00:00,1\nb,2.2.24,9:00:05,1", MS, "several days"),
        ("node,time,life_s\na,2024-01-01 10:00:00:500,1", MS, "not clearly a time"),
        ("node,time,life_s\na,2024-01-01 10:00.5,1", MS, "not clearly a time"),
        ("node,period_ms\n,s\na,40", MS, "row 2: the unit 's' contradicts"),
        ("who,period\na,4", {}, 'found the columns who, period, but .*{"node": "NAME"}'),
        ("node,T\na,4", {}, 'found the columns node, T, but .*{"period": "NAME"}'),
        ("node,period\na,4", {"columns": "life=D"}, "but not 'D', which columns= names"),
        ("a,4\nb,8", {}, r'no header found.*columns=\["node", "period"]'),
        ("node,release\na,4", {}, "deadline or a life.*with life="),
        ("node,period,life\na,4,2", {"life": 3}, "life= is for rows with no deadline"),
        ("node,period\na,4", {"life": "soon"}, r"table: life= must be a finite number"),
        ("node,period\na,500000\nb,2000000", {}, "time_unit= and slot_ms="),
        ("node,period\na,0.5", {}, "whole number.*time_unit="),
        ("node,period\na,40", MS, "no unit for period; time_unit="),
        ("node,period_ms,deadline\na,40,30", MS, "no unit for deadline"),
        ("node,period_min\na,4", {"columns": "period=period_min", **MS}, "no unit for period_min"),
        ("node,period (ticks)\na,4", {}, "unit of period .ticks. is not known"),
        ("node,timestamp,life\na,1700000000,5", {}, "unit of timestamp is not known"),
        ("node,period\na,4", {"slot_ms": 0}, "slot_ms must be above 0"),
        ("node,period_ms\na,5", MS, "at least one slot"),
        ("node,release_ms,life_ms\na,0,10\nb,5,12", MS, "row 3: .* holds no whole slot"),
        ("node,time,life_s\na,01/02/2024 10:00,1", MS, "not clearly a time"),
        ("node,time,life_s\na,2024-13-01 10:00,1", MS, "not clearly a time"),
        ("node,time,life_s\na,23:59:59,1\na,00:00:01,1", MS, "row 3: the log may pass midnight"),
        ("node,time,life_s\na,2024-01-01T10:00Z,1\na,2024-01-01T10:01,1", MS, "one clock"),
        ("node,time,deadline_s\na,10:00:00,1", MS, 'columns={"life": "NAME"}'),
        ("node,release,deadline\na,50,5\na,60,5", {}, 'columns={"life": "deadline"}'),
        ("node,period\na,2024-01-01T10:00", MS, "a length of time, not a date"),
        ("node,release,life\na,300,5", {"horizon": 9}, "no packet is released before"),
        ('{"format": "tdma-gym-traffic"}', MS, "slot_ms does not apply to saved traffic"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_table_is_refused_with_what_settles_it(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    ("reader", "text", "title"),
    [
        (read_traffic, "node,release,deadline,offset\na,0,4,2", "offset"),
        (read_traffic, "node,period,node_chance\na,4,0.5", "node_chance"),
        (read_traffic, "node,release,deadline,format,room\na,0,4,tdma-gym-traffic/1,A", "room"),
        (read_traffic, "node,period,room\n" + "a,9000,\n" * 1001 + "b,9000,A", "room"),
        (read_flows, "node,period,horizon\na,4,100", "horizon"),
    ],
    ids=["phase of packets", "rates of flows", "our own table", "far down", "horizon of a plan"],
)
def test_every_column_that_is_left_out_is_noted(reader, text, title, tmp_path):
    (tmp_path / "table").write_text(text)
    notes = reader(tmp_path / "table", NET).notes
    assert any(note.startswith(("Ignored", "Unused")) and repr(title) in note for note in notes)
