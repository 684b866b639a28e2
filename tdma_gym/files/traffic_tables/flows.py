"""Tables with a row for each flow."""

import math
from fractions import Fraction

import numpy as np

from tdma_gym.files.tables.wording import counted
from tdma_gym.files.traffic_tables.alarms import (
    play_alarms_as_periodic,
    read_alarms,
    rows_without_period,
)
from tdma_gym.files.traffic_tables.column_names import RATE_COLUMNS
from tdma_gym.files.traffic_tables.packets import check_length, in_whole_slots
from tdma_gym.files.traffic_tables.sheet import Sheet
from tdma_gym.files.traffic_tables.times import NUMBER
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic import horizons
from tdma_gym.traffic.flows import NO_WEIGHT, Flows, round_down, round_up
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic, check_traffic_size
from tdma_gym.traffic.patterns import flow_packets, flow_releases

_LEAST_SLOTS = 48
# A common cycle is played whole up to this many slots, or this many of the longest period.
_LONGEST_CYCLE, _MOST_PERIODS = 10_000, 4


def traffic_of_flows(sheet: Sheet) -> Traffic:
    """A period is never rounded, since that would change the load. Each packet is."""
    play_alarms_as_periodic(sheet)
    sheet.note_unused(RATE_COLUMNS, "the flows themselves give each node's rates")
    period, phase, life, weight = _columns(sheet)
    flows = horizons.Demand(sheet.node, period, life)
    given = sheet.options.horizon or sheet.common("horizon", least=1)
    span, horizon = (given, given) if given else _span_and_horizon(sheet, flows, phase)
    counts = flow_packets(period, phase, span)
    check_traffic_size(counts.sum(), horizon)
    if silent := np.count_nonzero(counts == 0):
        sheet.notes.append(
            f"The horizon ends before the first packet of {counted(silent, 'flow')}."
        )
    flow, release = flow_releases(period, phase, span)
    packets = in_whole_slots(sheet, flow, release, release + life[flow], weight, sheet.notes)
    rates = _rates(sheet, period, np.minimum(round_down(life), horizon), weight)
    announced = sheet.common("announced") != 0
    return Traffic(*packets.within(horizon, sheet.notes), horizon, announced, rates=rates)


def endless_flows(sheet: Sheet) -> Flows:
    """Return the flows for which a table of cells is planned, periodic ones and alarms."""
    if "period" not in sheet.where and sheet.start in sheet.where:
        raise sheet.table.header_error("these are single packets, but flows need a column period")
    if sheet.clock(sheet.start) == NUMBER:  # `_phases` would count such times from the first
        too_late = sheet.column(sheet.start, 0) >= MAX_HORIZON
        sheet.refuse(too_late, "a phase counts from slot 0 of the table: give it within the period")
    sheet.note_unused(("horizon", "announced", *RATE_COLUMNS), "a plan has no episode")
    is_alarm = read_alarms(sheet)
    columns, targets = _columns(sheet), _targets(sheet)
    sheet.refuse(columns[-1] == 0, NO_WEIGHT)
    return Flows(sheet.node, *columns, target=targets, sporadic=is_alarm, notes=tuple(sheet.notes))


def _columns(sheet: Sheet) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each row's period, or NaN if it has none, and its phase, life and weight.

    As is usual, a deadline counts from each release.
    """
    sheet.check_durations("period", "life", "deadline")
    start = sheet.start
    period, phase = sheet.column("period", 0), _phases(sheet, start)
    has_period = ~rows_without_period(sheet)
    sheet.refuse(has_period & (round_down(period) < 1), "the period must be at least one slot")
    may_be_packets = "phase" not in sheet.options.columns.stated or start == "release"
    if may_be_packets and has_period.any():
        _check_not_packets(sheet, start, period, phase)
    life = _lives(sheet, period)
    _check_deadlines_are_lives(sheet, phase, life)
    weight = sheet.filled("weight", 1, "1")
    # The first packet of each flow shows any fault in its row.
    in_whole_slots(sheet, np.arange(len(period)), phase, phase + life, weight, notes=[])
    return np.where(has_period, period, np.nan), phase, life, weight


def _targets(sheet: Sheet) -> Floats:
    """As shares, with NaN for a blank. A column with numbers above 1 is in percent."""
    is_elsewhere = (sheet.column("destination", 0) == 1).any()
    if is_elsewhere and sheet.name("destination").startswith("target"):
        title = sheet.title("destination")
        as_target = option("columns", {"target": title})
        left_out = option("columns", {"destination": ""})
        raise sheet.table.header_error(
            f"{title} names no sinks. If it has the shares to deliver, give {as_target} "
            f"and otherwise {left_out}"
        )
    targets = sheet.column("target", np.nan)
    if (targets > 1).any():
        targets = targets / 100
        sheet.notes.append(f"The column {sheet.title('target')!r} was read as percent.")
        sheet.refuse(targets <= 0.01, "the column has percent, but this target looks like a share")
    sheet.refuse((targets <= 0) | (targets > 1), "a target is a share in (0, 1], or a percentage")
    return targets


def _phases(sheet: Sheet, role: str) -> Floats:
    if sheet.clock(role) != NUMBER or sheet.column(role, 0).min() >= MAX_HORIZON:
        sheet.start_clock(role)
    if role not in sheet.where and "period" in sheet.where:
        sheet.notes.append("No column gives a phase, so all flows start together in slot 0.")
    return sheet.filled(role, 0, "0")


def _lives(sheet: Sheet, period: Floats) -> Floats:
    role = sheet.end
    if sheet.given_life is not None:
        return sheet.column(role, sheet.life_for_blanks(role))
    if role not in sheet.where:
        sheet.notes.append("No column gives a deadline, so a packet lives for its flow's period.")
    return sheet.filled(role, period, "the period")


def _check_deadlines_are_lives(sheet: Sheet, phase: Floats, life: Floats) -> None:
    """Were a deadline a point in time, reading it as a life would make it later by the phase."""
    if "deadline" not in sheet.where or not phase.any():
        return
    title = sheet.title("deadline")
    if sheet.name("deadline").startswith("abs"):
        as_life = option("columns", {"life": title})
        as_packets = option("columns", {"period": ""})
        raise sheet.table.header_error(
            f"a flow's deadline counts from each release. If {title!r} does, give {as_life} "
            f"and if the rows are single packets, {as_packets}"
        )
    if (life > phase).all():
        sheet.notes.append(f"{title!r} counts from each release, and not from slot 0.")


def _check_not_packets(sheet: Sheet, start: str, period: Floats, release: Floats) -> None:
    """A list of packets may give the period of each one's flow beside it."""
    # Rows with the same node and period may be the packets of one flow.
    flow = np.unique(np.column_stack([sheet.node, period]), axis=0, return_inverse=True)[1].ravel()
    first = np.full(flow.max() + 1, np.inf)
    np.minimum.at(first, flow, release)
    if start not in sheet.where:
        is_doubtful = len(first) < len(flow) and bool(sheet.layout.unused_clock())
        as_flows = option("columns", {"phase": ""})
    elif {"release", "phase"} <= sheet.where.keys():
        is_doubtful = True
        as_flows = option("columns", {"release": ""})
    else:
        repeats = ((release - first[flow] > 0.9 * period) & (period > 0)).any()
        is_absolute = release.any() and np.allclose(sheet.column("deadline", 0), release + period)
        says_phase = sheet.name(start).endswith(("phase", "offset"))
        is_doubtful = bool(repeats or is_absolute) and not says_phase
        as_flows = option("columns", {"phase": sheet.title(start)})
    if is_doubtful:
        as_packets = option("columns", {"period": ""})
        raise sheet.table.header_error(
            f"the column {sheet.title('period')!r} would make each row an endless flow, but the "
            f"rows look like single packets. If they are, give {as_packets} and if they are "
            f"flows, {as_flows}"
        )


def _span_and_horizon(sheet: Sheet, flows: horizons.Demand, phase: Floats) -> tuple[int, int]:
    """The slots in which the flows release, and those of the episode, which ends a little later."""
    cycle = _cycle(sheet, flows.period)
    least = max(_LEAST_SLOTS, int(round_up(phase).max()) + 1)
    span = cycle * math.ceil(least / cycle)
    check_length(sheet, span)
    wanted = flows.steady_span(sheet.net, _tail(flows, phase, span))
    span = max(span, cycle * math.ceil(wanted / cycle))
    tail = flows.allowed_tail(sheet.net, span, _tail(flows, phase, span), sheet.notes)
    ending = f", and the episode lasts {counted(tail, 'slot')} more" if tail else ""
    sheet.notes.append(
        f"Each row is a periodic flow. They release for {counted(span, 'slot')}{ending}; "
        f"{option('horizon')} sets another length."
    )
    return span, span + tail


def _cycle(sheet: Sheet, period: Floats) -> int:
    """The slots after which the flows repeat, or a shorter stretch to stand in for very many."""
    longest = int(round_up(period).max())
    check_length(sheet, longest)
    most, cycle = min(max(_LONGEST_CYCLE, _MOST_PERIODS * longest), MAX_HORIZON), 1
    for length in np.unique(period).tolist():
        cycle = math.lcm(cycle, Fraction(length).limit_denominator(10_000).numerator)
        if cycle > most:
            sheet.notes.append(
                f"The flows repeat only after more than {most:,} slots, so only the start of "
                "their cycle is played. Later on, their releases may coincide more or less often."
            )
            return longest * math.ceil(_LONGEST_CYCLE / longest)
    return cycle


def _tail(flows: horizons.Demand, phase: Floats, span: int) -> int:
    """How far the last deadline lies beyond the slots in which the flows release."""
    last_release = phase + (flow_packets(flows.period, phase, span) - 1) * flows.period
    return max(int(round_down(last_release + flows.life).max()) - span, 0)


def _rates(sheet: Sheet, period: Floats, life: Ints, weight: Floats) -> Floats:
    chance = np.bincount(sheet.node, 1 / period, sheet.net.nodes)
    means = [
        np.bincount(sheet.node, values / period, sheet.net.nodes) / np.where(chance > 0, chance, 1)
        for values in (life, weight)
    ]
    return np.column_stack([np.minimum(chance, 1), *means]).round(12)
