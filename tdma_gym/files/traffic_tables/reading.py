"""Finding the table in a file of traffic, and telling whether it lists packets or flows."""

from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.files.tables import records
from tdma_gym.files.tables.numbers import is_blank
from tdma_gym.files.tables.table import Table, possible_tables
from tdma_gym.files.tables.wording import beginning, counted, some
from tdma_gym.files.traffic_tables.column_names import NEEDS, TIME_ROLES, TrafficColumns
from tdma_gym.files.traffic_tables.flows import traffic_of_flows
from tdma_gym.files.traffic_tables.packets import read_packets
from tdma_gym.files.traffic_tables.sheet import WARNING, Sheet, TrafficFileOptions
from tdma_gym.files.traffic_tables.times import is_time
from tdma_gym.files.traffic_tables.units import UNIT_OF, name_and_unit, unit_in
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import option
from tdma_gym.traffic.packets import Traffic

_TIME_NAMES = {name for role in TIME_ROLES for name in TrafficColumns.ROLES[role]}


def read_table(
    table: Table, net: Network, options: TrafficFileOptions, notes: list[str]
) -> Traffic:
    """Return the traffic in a table: of flows if it has a period, and otherwise of packets.

    What is assumed or ignored is added to `notes`. A table that is not understood raises
    `InputError`.
    """
    sheet = sheet_of(table, net, options, notes)
    if "target" in sheet.where:
        notes.append(f"Ignored the column {sheet.title('target')!r}, which only plan uses.")
    return traffic_of_flows(sheet) if "period" in sheet.where else read_packets(sheet)


def sheet_of(table: Table, net: Network, options: TrafficFileOptions, notes: list[str]) -> Sheet:
    """Return a table of traffic as columns of numbers, and add what is assumed to `notes`.

    Raise `InputError` if it lacks a column that it needs, or a value cannot be read.
    """
    lists_alarms = options.reads_alarms and options.columns.is_header_of_alarms(table)
    if not (options.columns.is_header(table) or lists_alarms):
        raise options.columns.lacking(table)
    sheet = Sheet(table, net, options, notes)
    _note_destinations(sheet)
    return sheet


def table_in_text(text: str, columns: TrafficColumns, notes: list[str]) -> Table:
    """Return the table of packets or flows in a text, with any row of units in its header.

    If no header has the needed columns, return the likeliest one for the caller to refuse, or raise
    `InputError` if there is none. A header that the caller's `columns` skips is noted in `notes`.
    """
    if columns.order:
        rows, found = columns.rows_in_order(text, TIME_ROLES, is_time)
        notes += found
        return rows._replace(header=_roles_with_units(rows, columns.order))
    lines = list(filter(columns.is_header, possible_tables(text)))
    lines = lines or list(filter(columns.is_header_of_alarms, possible_tables(text)))
    headers = [_with_row_of_units(line, columns) for line in lines]
    if headers:  # a title such as "Each node and its period" has the names too, but no rows
        return next(filter(_has_times_below, headers), max(headers, key=_is_delimited))
    if likeliest := columns.likeliest_header(text):
        return likeliest
    in_order = option("columns", ["node", "period"])
    raise InputError(
        f"no header found in the first rows, which begin {beginning(text)!r}: {NEEDS}; "
        f"{in_order} says what columns with no header are"
    )


def table_in_json(document: object, columns: TrafficColumns, notes: list[str]) -> Table:
    """Return the table of packets or flows among the lists of records in another program's JSON.

    If no list has the needed fields, it is the first. What is unused is added to `notes`. No list,
    several lists of traffic, or `columns` given by position raise `InputError`.
    """
    if columns.order:
        by_name = option("columns", {"node": "NAME"})
        raise InputError(f"the fields have names; give their roles, as in {by_name}")
    lists = records.lists_in(document)
    tables = {
        name: records.table_of_records([_with_plain_times(item) for item in items])
        for name, items in lists.items()
        if isinstance(items[0], dict)
    }
    if not tables:
        raise InputError('this JSON has no "format" key and no list of records')
    readable = [name for name, table in tables.items() if columns.is_header(table)]
    if len(readable) > 1:
        raise InputError(f"it holds several lists of traffic, {some(readable)}: keep one")
    of_alarms = [name for name, table in tables.items() if columns.is_header_of_alarms(table)]
    chosen = (readable or of_alarms or list(tables))[0]
    if others := [name for name in lists if name != chosen]:
        notes.append(f"Read from {chosen!r}, and not from {some(others)}.")
    if isinstance(document, dict):
        settings = [key for key, value in document.items() if not isinstance(value, dict | list)]
        if settings:
            notes.append(f"Unused keys: {some([f'{key}={document[key]}' for key in settings])}.")
    return tables[chosen]


def _roles_with_units(rows: Table, order: tuple[str, ...]) -> list[str]:
    """Return a header of the names in `order`, with the units of any header above the rows."""
    header = list(order)
    for line in possible_tables(rows.text):
        if line.header_row > rows.header_row:
            break
        if line.delimiter == rows.delimiter and len(line.header) == len(order):
            for at, title in enumerate(line.header):
                unit = unit_in(title) if unit_in(title) in UNIT_OF else name_and_unit(title)[1]
                if unit and order[at] in TIME_ROLES:
                    header[at] = f"{order[at]} ({unit})"
    return header


def _with_row_of_units(table: Table, columns: TrafficColumns) -> Table:
    """Return the table with any row of units under its header merged into that header.

    A unit that contradicts its column's title raises `InputError`.
    """
    if not table.first_rows(1):
        return table
    row, cells = next(table.rows())
    times = [at for role, at in columns.roles_in(table).items() if role in TIME_ROLES]
    units = {at: unit_in(cells[at]) for at in times if not is_blank(cells[at])}
    if any(map(is_time, cells)) or not UNIT_OF.keys() & units.values():
        return table
    header = list(table.header)
    for at, unit in units.items():
        stated = name_and_unit(header[at])[1]
        if stated is None:
            header[at] += f" ({unit})"
        elif stated != unit:
            raise InputError(f"row {row}: the unit {cells[at]!r} contradicts {header[at]!r}")
    return table._replace(header_row=row, header=header)


def _with_plain_times(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record in which each time with a unit is flat, so that it keeps its name.

    So `"deadline": {"value": 5, "unit": "ms"}` becomes the fields `deadline` and `deadline.unit`.
    """
    plain: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and name_and_unit(key)[0] in _TIME_NAMES:
            plain |= {key if part == "value" else f"{key}.{part}": value[part] for part in value}
        else:
            plain[key] = value
    return plain


def _has_times_below(table: Table) -> bool:
    """Return whether the first row under a table's header holds any number or time."""
    return any(is_time(cell) for cells in table.first_rows(1) for cell in cells)


def _is_delimited(table: Table) -> bool:
    """Return whether something other than single spaces separates a table's cells."""
    return table.delimiter != " "


def _note_destinations(sheet: Sheet) -> None:
    """Add a warning to the notes if any row's destination is not its node's sink."""
    elsewhere = sheet.column("destination", 0) == 1
    if elsewhere.any():
        first = elsewhere.argmax()
        node, sink = sheet.node[first], sheet.net.cluster[sheet.node[first]]
        left_out = option("columns", {"destination": ""})
        sheet.notes.append(
            f"{WARNING}in {counted(elsewhere.sum(), 'row')}, {sheet.title('destination')!r} is not "
            "the node's sink, but packets go only there, in one hop. The first is row "
            f"{sheet.row[first]}: {sheet.net.node_ids[node]!r} sends to "
            f"{sheet.net.sink_ids[sink]!r}. {left_out} leaves the column out."
        )
