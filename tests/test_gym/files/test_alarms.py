"""Alarms in tables of flows: `read_flows` tells them apart, and `read_traffic` plays as before."""

import json

import pytest

from tdma_gym import InputError, Network, read_flows, read_traffic

NET = Network([[1e9]] * 2, [0, 0], node_ids=["a", "door"], sink_ids=["hub"])


@pytest.fixture
def read(tmp_path):
    def read_text(text, reader=read_flows, **options):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return reader(tmp_path / "table", NET, **options)

    return read_text


def marked(title, first, second):
    return f"node,{title},period,deadline\na,{first},10,10\ndoor,{second},600,20\n"


def said(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("cell", ["", "0", "-", "n/a", "sporadic", "Event", "on change", "0 ms"])
def test_a_row_with_no_period_is_an_alarm(read, cell):
    flows = read(f"node,period (ms),deadline (ms)\na,1000,1000\ndoor,{cell},200\n", slot_ms=10)
    assert flows.sporadic.tolist() == [False, True]
    assert (flows.period.tolist(), flows.life.tolist()) == ([100, 20], [100, 20])
    assert "There is no period in 1 row (door)" in said(flows)


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        *(("type", "periodic", word) for word in ("sporadic", "Aperiodic", "EVENT", "alarm")),
        ("Traffic class", "", "fire alarm"),
        ("GenMsgSendType", "Cyclic", "OnChange"),
        ("kind", "time-triggered", "non-periodic"),
        ("sporadic", "no", "yes"),
        ("is_alarm", "0", "1"),
        ("Event-driven?", "", "x"),
        ("periodic", "TRUE", "FALSE"),
        ("periodic", "x", ""),
        ("remark", "", "sporadic (door contact)"),
    ],
)
def test_a_marked_row_is_an_alarm_that_keeps_its_period(read, title, first, second):
    text = marked(title, first, second)
    flows = read(text)
    assert flows.sporadic.tolist() == [False, True]
    assert (flows.period.tolist(), flows.life.tolist()) == ([10, 600], [10, 20])
    assert f"{title!r} marks 1 row (door) as sporadic" in said(flows)
    assert "Unused" not in said(flows)

    traffic = read(text, read_traffic)
    assert traffic == read("node,period,deadline\na,10,10\ndoor,600,20\n", read_traffic)
    assert "played as periodic" in said(traffic)


def test_a_mark_far_down_a_long_table_is_seen(read):
    flows = read("node,period,type\n" + "a,5000,\n" * 1200 + "door,600,sporadic\n")
    assert flows.sporadic.nonzero()[0].tolist() == [1200]


def test_a_column_of_marks_can_be_named(read):
    flows = read(marked("irregular", "no", "yes"), columns={"sporadic": "irregular"})
    assert flows.sporadic.tolist() == [False, True]
    flows = read("a,no,10\ndoor,yes,600\n", columns=["node", "sporadic", "period"])
    assert flows.sporadic.tolist() == [False, True]


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("type", "periodic", "burst"),
        ("type", "periodic", "not sporadic"),
        ("send_type", "", "CyclicAndEvent"),
        ("sporadic", "no", "sometimes"),
    ],
)
def test_an_unclear_mark_is_refused_until_its_column_is_left_out(read, title, first, second):
    text = marked(title, first, second)
    with pytest.raises(InputError, match=f"row 3: '{title}' is '{second}'.*\"sporadic\": \"\""):
        read(text)
    assert not read(text, columns={"sporadic": ""}).sporadic.any()
    assert read(text, read_traffic).packets == 61


@pytest.mark.parametrize(("title", "cell"), [("type", "humidity"), ("alarm", "35.5")])
def test_a_column_that_may_be_about_something_else_is_noted(read, title, cell):
    flows = read(marked(title, cell, cell))
    assert not flows.sporadic.any()
    assert f"In 2 rows, {title!r} has a value such as {cell!r}" in said(flows)


def test_a_flow_that_is_only_named_alarm_stays_periodic(read):
    flows = read(marked("stream", "air", "alarm"))
    assert not flows.sporadic.any()
    assert "Unused columns: 'stream'" in said(flows)


@pytest.mark.parametrize(
    "text",
    [
        "node,deadline (ms)\na,100\ndoor,200\n",
        "Alarms by node and deadline\nnode,type,size,life\n,,B,ms\na,alarm,8,100\ndoor,,8,200\n",
        json.dumps(
            {
                "rooms": [{"floor": 1}],
                "alarms": [{"src": "a", "deadlineMs": 100}, {"src": "door", "deadlineMs": 200}],
            }
        ),
    ],
)
def test_a_table_of_alarms_alone_needs_no_period(read, text):
    flows = read(text, slot_ms=10)
    assert flows.sporadic.all()
    assert (flows.period.tolist(), flows.life.tolist()) == ([10, 20], [10, 20])


def test_a_period_under_an_unknown_name_does_not_make_alarms(read):
    text = "node,every,deadline\na,5,20\n"
    with pytest.raises(InputError, match=r'columns={"period": "every"}.*columns={"period": ""}'):
        read(text)
    assert read(text, columns={"period": "every"}).period.tolist() == [5]
    assert read(text, columns={"period": ""}).sporadic.tolist() == [True]


def test_the_option_life_gives_an_alarm_its_deadline(read):
    flows = read("node,period,deadline\na,10,5\ndoor,,\n", life=7)
    assert (flows.life.tolist(), flows.sporadic.tolist()) == ([5, 7], [False, True])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("node,period\na,10\ndoor,", "row 3: .* alarm, which needs a deadline"),
        ("node,period,deadline\na,10,\ndoor,event,", "row 3: .* alarm, which needs a deadline"),
        ("node,type,period,deadline\na,periodic,,5", "row 2: 'type' says .* periodic, but it has"),
        ("node,period,deadline\na,soon,5", "row 2: period must be a finite number"),
        ("node,period,deadline\na,-1,5", "row 2: the period must be at least one slot"),
        ("node,period,deadline\na,,0", "row 2: .*deadline"),
        ("node,release,deadline\na,0,5", "single packets"),
    ],
)
def test_bad_alarms_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("cell", ["", "0", "sporadic"])
def test_an_episode_cannot_play_a_row_with_no_period(read, cell):
    with pytest.raises(InputError, match=r"row 3: .* least time between them .* read_flows"):
        read(f"node,period,deadline\na,10,10\ndoor,{cell},20\n", read_traffic)
