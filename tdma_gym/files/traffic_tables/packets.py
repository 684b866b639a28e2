"""Tables with a row for each packet, and the fitting to whole slots that flows need too."""

from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.tables.wording import counted
from tdma_gym.files.traffic_tables.column_names import RATE_COLUMNS
from tdma_gym.files.traffic_tables.sheet import WARNING, Sheet
from tdma_gym.files.traffic_tables.times import NUMBER, TIME_OF_DAY, if_not_slots
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic.flows import round_down, round_up
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic, first_fault

_HALF_A_DAY_MS = 12 * 3_600_000


class Packets(NamedTuple):
    """Packets in whole slots, before the horizon cuts them."""

    node: Ints
    release: Ints
    deadline: Ints
    weight: Floats

    def within(self, horizon: int, notes: list[str]) -> "Packets":
        """Return the packets released before the horizon, and note what it leaves out or cuts."""
        early = self.release < horizon
        kept = Packets(
            self.node[early], self.release[early], self.deadline[early], self.weight[early]
        )
        ends = f"The horizon of {counted(horizon, 'slot')}"
        if late := len(self.node) - len(kept.node):
            notes.append(f"{ends} leaves out {counted(late, 'packet')}, released after it.")
        if cut := np.count_nonzero(kept.deadline > horizon):
            notes.append(
                f"{ends} cuts short the lives of {cut:,} of {counted(len(kept.node), 'packet')}, "
                "which makes their deadlines harder to meet."
            )
        return kept


def read_packets(sheet: Sheet) -> Traffic:
    """Return the traffic of a table that has a row for each packet.

    The sheet's notes gain what is assumed, and the rows in our own files that hold no packet are
    dropped from it. An invalid row, or a horizon before every release, raises `InputError`.
    """
    rates, announced = _given_rates(sheet), bool(sheet.common("announced"))
    horizon = sheet.options.horizon or sheet.common("horizon", least=1)
    # Our own tables list the nodes that have no packet, too.
    is_ours = sheet.column("format", 0) == 1
    sheet.keep(~(is_ours & sheet.blank("release") & sheet.blank("deadline")))
    if is_ours.all():
        # Nothing is assumed about a table that we wrote, but a column may have been added to it.
        sheet.notes[:] = sheet.layout.notes()
        sheet.note_unused(["target"], "only plan uses it")
    if sheet.start == "release":
        sheet.note_unused(["phase"], f"packets are released at {sheet.title('release')!r}")
    release, deadline = _releases_and_deadlines(sheet, horizon)
    weight = sheet.filled("weight", 1, "1")
    packets = in_whole_slots(sheet, np.arange(len(release)), release, deadline, weight, sheet.notes)
    if horizon is None:
        horizon = int(packets.deadline.max(initial=1))
        check_length(sheet, horizon)
    elif sheet.options.horizon is None:
        sheet.refuse(packets.release >= horizon, f"the release is not before the horizon {horizon}")
    packets = packets.within(horizon, sheet.notes)
    if len(release) and not len(packets.node):
        raise InputError(f"no packet is released before the horizon {horizon}")
    return Traffic(*packets, horizon, announced, rates=rates)


def in_whole_slots(
    sheet: Sheet, source: Ints, release: Floats, deadline: Floats, weight: Floats, notes: list[str]
) -> Packets:
    """Return packets with releases rounded up and deadlines down, so that none gets easier.

    `source` is each packet's index among the sheet's rows, and `weight` has an entry for each row.
    An invalid packet raises `InputError`, which names its row. Any rounding is reported in `notes`.
    """
    first, end = round_up(release), round_down(deadline)
    too_short = (end <= first) & (deadline > release)
    if too_short.any():
        at = too_short.argmax()
        raise InputError(
            f"row {sheet.row[source[at]]}: a packet lives from slot {release[at]:.8g} to "
            f"{deadline[at]:.8g}, which holds no whole slot to send it in; "
            f"check {option('slot_ms')}"
        )
    packets = Packets(sheet.node[source], first, end, weight[source])
    if fault := first_fault(*packets, horizon=int(first.max(initial=0)) + 1):
        raise InputError(f"row {sheet.row[source[fault.packet]]}: {fault.cause}")
    later, earlier = np.sum(first != round_down(release)), np.sum(end != round_up(deadline))
    if later or earlier:
        notes.append(
            f"To fit whole slots, {counted(later, 'release')} of {len(first):,} moved later, and "
            f"{counted(earlier, 'deadline')} earlier, each by less than a slot."
        )
    return packets


def check_length(sheet: Sheet, horizon: int) -> None:
    """Raise `InputError` if a horizon is over the limit, with advice on the table's units."""
    if horizon > MAX_HORIZON:
        is_in_doubt = sheet.options.slot_ms is None and sheet.options.time_unit is None
        hint = f"Times with no unit count slots; {if_not_slots()}. " if is_in_doubt else ""
        raise InputError(
            f"the traffic lasts {horizon:,} slots, and the limit is {MAX_HORIZON:,}. "
            f"{hint}{option('horizon')} takes only the first slots"
        )


def _releases_and_deadlines(sheet: Sheet, horizon: int | None) -> tuple[Floats, Floats]:
    """Return each packet's release and deadline in slots.

    Dates, times of day and very large numbers are shifted, in the sheet too, so that the first
    release is slot 0. Times that are missing or do not fit together raise `InputError`.
    """
    _note_a_likelier_clock(sheet)
    on_clock = [sheet.start, "deadline"] if "deadline" in sheet.where else [sheet.start]
    clock = sheet.clock(*on_clock)
    sheet.check_durations("life")
    life = _lives(sheet)
    release, deadline = _windows(sheet, life)
    last = release.max(initial=0) + 1 if horizon else deadline.max(initial=0)
    if clock != NUMBER or (last > MAX_HORIZON and release.min() > 0):
        sheet.start_clock(*on_clock)
        release, deadline = _windows(sheet, life)
    if clock == TIME_OF_DAY:
        _check_one_day(sheet, release)
    _check_deadlines_are_not_lives(sheet, release, deadline)
    return release, deadline


def _check_deadlines_are_not_lives(sheet: Sheet, release: Floats, deadline: Floats) -> None:
    """Raise `InputError` if half or more of several deadlines are not after their releases.

    The column then probably counts from each release, and not from slot 0.
    """
    is_too_early = deadline <= release
    if "deadline" in sheet.where and len(release) > 1 and np.mean(is_too_early) >= 0.5:
        as_life = option("columns", {"life": sheet.title("deadline")})
        hint = f"if it counts from the release, give {as_life}"
        at = is_too_early.argmax()
        cause = f"the deadline {deadline[at]:.10g} is not after the release {release[at]:.10g}"
        sheet.refuse(is_too_early, f"{cause}; {hint}")


def _note_a_likelier_clock(sheet: Sheet) -> None:
    """Note a warning if releases come from a vague column, and an unused one has a log's times.

    In a log, an `offset` or a `slot` is often a position in the slotframe, and not a time.
    """
    is_vague = sheet.start == "phase" or sheet.name("release") in ("slot", "timeslot")
    clock = sheet.layout.unused_clock()
    if clock and is_vague and sheet.start not in sheet.options.columns.stated:
        as_release = option("columns", {"release": "NAME"})
        sheet.notes.append(
            f"{WARNING}packets are released at {sheet.title(sheet.start)!r}, though {clock!r} "
            f"holds times too. {as_release} says which is meant."
        )


def _check_one_day(sheet: Sheet, release: Floats) -> None:
    """Raise `InputError` if times of day may be from several days, which would be merged."""
    if dates := sheet.layout.unused_dates():
        raise sheet.table.header_error(
            f"{dates!r} holds several days, and {sheet.title(sheet.start)!r} only times of day: "
            "join them in one column, as in 2024-01-31 09:30:00"
        )
    steps_ms = np.diff(release, prepend=release[0]) * (sheet.options.slot_ms or 1)
    sheet.refuse(abs(steps_ms) > _HALF_A_DAY_MS, "the log may pass midnight here: give dates")


def _lives(sheet: Sheet) -> Floats:
    """Return each packet's life, from the table or the caller. A row's own deadline overrules it.

    It is NaN where neither gives a life, and a row with no deadline either raises `InputError`. So
    does a life from the caller that no row needs.
    """
    role = sheet.end
    if sheet.given_life is None and role not in sheet.where:
        as_deadline = option("columns", {"deadline": "NAME"})
        as_life = option("columns", {"life": "NAME"})
        raise sheet.options.columns.refusal(
            sheet.table,
            f"packets also need a deadline or a life; give {as_deadline} or {as_life}, "
            f"or one life for all with {option('life')}",
        )
    if sheet.given_life is None:
        cause = f"{role} is missing; {option('life')} gives one to such rows"
        sheet.refuse(sheet.blank(role), cause)
        return sheet.column("life", np.nan)
    return sheet.column("life", sheet.life_for_blanks(role))


def _windows(sheet: Sheet, life: Floats) -> tuple[Floats, Floats]:
    """Return each row's release, and its deadline, which by default is one life later."""
    release = sheet.column(sheet.start)
    return release, sheet.column("deadline", release + life)


def _given_rates(sheet: Sheet) -> Floats | None:
    """Return each node's chance of a release, mean life and mean weight, as (nodes, 3).

    They come from the columns node_chance, node_life and node_weight; with none of those the result
    is None. A blank, or rows of one node that differ, raise `InputError`.
    """
    if not sheet.where.keys() & RATE_COLUMNS:
        return None
    given = np.column_stack([sheet.column(name) for name in RATE_COLUMNS])
    rates = np.zeros((sheet.net.nodes, 3))
    rates[sheet.node[::-1]] = given[::-1]  # backwards, so that a node's first row is kept
    sheet.refuse((rates[sheet.node] != given).any(axis=1), "the node's rates differ from before")
    return rates
