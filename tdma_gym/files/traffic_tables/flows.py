"""Tables with a row for each flow, read as one episode's traffic or as endless `Flows`."""

import math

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
from tdma_gym.traffic.flows import (
    NO_WEIGHT,
    Flows,
    common_cycle,
    count_releases,
    list_releases,
    round_down,
    round_up,
)
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic, check_traffic_size

_LEAST_SLOTS = 48  # in which the flows release
# A common cycle is played whole up to this many slots, or this many of the longest period.
_LONGEST_CYCLE, _MOST_PERIODS = 10_000, 4
# The tolerance of that cycle. It only sets an episode's length, and no period is changed to fit
# it, so it may be coarser than that of `Flows`.
_MAX_DENOMINATOR = 10_000
_NEARLY_A_PERIOD = 0.9  # rows so many periods apart may be successive packets of one flow


def traffic_of_flows(sheet: Sheet) -> Traffic:
    """Return one episode of the packets that a table's flows release.

    Each packet is fitted to whole slots. A period is never rounded, which would change the load.
    What is assumed is added to the sheet's notes, and an invalid row raises `InputError`.
    """
    play_alarms_as_periodic(sheet)
    sheet.note_unused(RATE_COLUMNS, "the flows themselves give each node's rates")
    period, phase, life, weight = _flow_columns(sheet)
    demand = horizons.Demand(sheet.node, period, life)
    given = sheet.options.horizon or sheet.common("horizon", least=1)
    span, horizon = (given, given) if given else _span_and_horizon(sheet, demand, phase)
    counts = count_releases(period, phase, span)
    check_traffic_size(counts.sum(), horizon)
    if silent := np.count_nonzero(counts == 0):
        sheet.notes.append(
            f"The horizon ends before the first packet of {counted(silent, 'flow')}."
        )
    flow, release = list_releases(period, phase, counts)
    packets = in_whole_slots(sheet, flow, release, release + life[flow], weight, sheet.notes)
    rates = _node_rates(sheet, period, np.minimum(round_down(life), horizon), weight)
    announced = sheet.common("announced") != 0
    return Traffic(*packets.within(horizon, sheet.notes), horizon, announced, rates=rates)


def endless_flows(sheet: Sheet) -> Flows:
    """Return a table's periodic flows and alarms as `Flows`, for which a slotframe is planned.

    What is assumed is added to the notes. A table of single packets, or an invalid row, raises
    `InputError`.
    """
    if "period" not in sheet.where and sheet.start in sheet.where:
        raise sheet.table.header_error("these are single packets, but flows need a column period")
    if sheet.clock(sheet.start) == NUMBER:  # `_phases` would count such times from the first
        too_late = sheet.column(sheet.start, 0) >= MAX_HORIZON
        sheet.refuse(
            too_late, "a phase counts from slot 0 of the slotframe: give it within the period"
        )
    sheet.note_unused(("horizon", "announced", *RATE_COLUMNS), "a plan has no episode")
    is_alarm = read_alarms(sheet)
    period, phase, life, weight = _flow_columns(sheet)
    targets = _targets(sheet)
    sheet.refuse(weight == 0, NO_WEIGHT)
    notes = tuple(sheet.notes)
    return Flows(
        sheet.node, period, phase, life, weight, target=targets, sporadic=is_alarm, notes=notes
    )


def _flow_columns(sheet: Sheet) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each row's period, or NaN if it has none, and its phase, life and weight.

    As is usual, a deadline counts from each release. Times are in slots. Defaults for blanks are
    noted in the sheet. An invalid row, or rows that look like single packets, raise `InputError`.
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
    """Return each flow's target delivery ratio, or NaN. A column that exceeds 1 is in percent.

    Raise `InputError` for a target outside (0, 1], for ratios mixed with percent, or if a column
    called target was taken for destinations but does not name the sinks.
    """
    is_elsewhere = (sheet.column("destination", 0) == 1).any()
    if is_elsewhere and sheet.name("destination").startswith("target"):
        title = sheet.title("destination")
        as_target = option("columns", {"target": title})
        left_out = option("columns", {"destination": ""})
        raise sheet.table.header_error(
            f"{title} names no sinks. If it has target delivery ratios, give {as_target} "
            f"and otherwise {left_out}"
        )
    targets = sheet.column("target", np.nan)
    if (targets > 1).any():
        targets = targets / 100
        sheet.notes.append(f"The column {sheet.title('target')!r} was read as percent.")
        sheet.refuse(targets <= 0.01, "the column has percent, but this target looks like a ratio")
    is_out_of_range = (targets <= 0) | (targets > 1)
    sheet.refuse(is_out_of_range, "a target is a delivery ratio in (0, 1], or a percentage")
    return targets


def _phases(sheet: Sheet, role: str) -> Floats:
    """Return each flow's first release in slots, from the column of `role`; 0 where it has none.

    Dates, times of day and very large numbers are counted from the earliest of them. That shifts
    the sheet's own column too. What is assumed is added to its notes.
    """
    if sheet.clock(role) != NUMBER or sheet.column(role, 0).min() >= MAX_HORIZON:
        sheet.start_clock(role)
    if role not in sheet.where and "period" in sheet.where:
        sheet.notes.append("No column gives a phase, so all flows start together in slot 0.")
    return sheet.filled(role, 0, "0")


def _lives(sheet: Sheet, period: Floats) -> Floats:
    """Return each flow's life in slots: the table's, else the caller's, else its period.

    Using the period adds a note. A life from the caller that no row needs raises `InputError`.
    """
    role = sheet.end
    if sheet.given_life is not None:
        return sheet.column(role, sheet.life_for_blanks(role))
    if role not in sheet.where:
        sheet.notes.append("No column gives a deadline, so a packet lives for its flow's period.")
    return sheet.filled(role, period, "the period")


def _check_deadlines_are_lives(sheet: Sheet, phase: Floats, life: Floats) -> None:
    """Refuse a column of absolute deadlines, and note one whose values could be absolute.

    Were a deadline a point in time, reading it as a life would make it later by the phase.
    """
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
    """Raise `InputError` if the rows look like single packets, each with its flow's period."""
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
        repeats = ((release - first[flow] > _NEARLY_A_PERIOD * period) & (period > 0)).any()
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


def _span_and_horizon(sheet: Sheet, demand: horizons.Demand, phase: Floats) -> tuple[int, int]:
    """Return for how many slots the flows release, and the slots of the whole episode.

    They release for whole cycles. A tail follows, in which the last packets live out their lives.
    The sheet's notes gain these lengths. A cycle or a phase beyond the longest horizon may raise
    `InputError`.
    """
    cycle = _played_cycle(sheet, demand.period)
    least = max(_LEAST_SLOTS, int(round_up(phase).max()) + 1)
    span = cycle * math.ceil(least / cycle)
    check_length(sheet, span)
    steady = demand.steady_span(sheet.net, _tail(demand, phase, span))
    span = max(span, cycle * math.ceil(steady / cycle))
    tail = demand.allowed_tail(sheet.net, span, _tail(demand, phase, span), sheet.notes)
    ending = f", and the episode lasts {counted(tail, 'slot')} more" if tail else ""
    sheet.notes.append(
        f"Each row is a periodic flow. They release for {counted(span, 'slot')}{ending}; "
        f"{option('horizon')} sets another length."
    )
    return span, span + tail


def _played_cycle(sheet: Sheet, period: Floats) -> int:
    """Return the slots after which flows with these periods repeat, or a stand-in if too many.

    Beyond both 10,000 slots and four of the longest period, it is about 10,000 slots of whole
    longest periods, and the sheet gains a note. A period over the longest horizon raises
    `InputError`.
    """
    longest = int(round_up(period).max())
    check_length(sheet, longest)
    most = min(max(_LONGEST_CYCLE, _MOST_PERIODS * longest), MAX_HORIZON)
    cycle = common_cycle(np.unique(period).tolist(), most=most, max_denominator=_MAX_DENOMINATOR)
    if cycle <= most:
        return cycle
    sheet.notes.append(
        f"The flows repeat only after more than {most:,} slots, so only the start of "
        "their cycle is played. Later on, their releases may coincide more or less often."
    )
    return longest * math.ceil(_LONGEST_CYCLE / longest)


def _tail(demand: horizons.Demand, phase: Floats, span: int) -> int:
    """Return how far the last deadline lies beyond the `span` slots in which the flows release."""
    last_release = phase + (count_releases(demand.period, phase, span) - 1) * demand.period
    return max(int(round_down(last_release + demand.life).max()) - span, 0)


def _node_rates(sheet: Sheet, period: Floats, life: Ints, weight: Floats) -> Floats:
    """Return each node's chance of a release in a slot, and its packets' mean life and weight.

    The shape is (nodes, 3), as in `Traffic`. A flow counts by how often it releases.
    """
    chance = np.bincount(sheet.node, 1 / period, sheet.net.nodes)
    means = [
        np.bincount(sheet.node, values / period, sheet.net.nodes) / np.where(chance > 0, chance, 1)
        for values in (life, weight)
    ]
    return np.column_stack([np.minimum(chance, 1), *means]).round(12)
