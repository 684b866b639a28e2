"""Finding the table in a file of traffic, and which kind it is."""

from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.files.tables import records
from tdma_gym.files.tables.table import Table, possible_tables
from tdma_gym.files.tables.wording import beginning, counted, some
from tdma_gym.files.traffic_tables.columns import NEEDS, TIME_ROLES, TrafficColumns
from tdma_gym.files.traffic_tables.flows import read_flows
from tdma_gym.files.traffic_tables.packets import read_packets
from tdma_gym.files.traffic_tables.sheet import WARNING, Options, Sheet
from tdma_gym.files.traffic_tables.times import is_time
from tdma_gym.network import Network
from tdma_gym.traffic import Traffic


def read_table(table: Table, net: Network, options: Options, notes: list[str]) -> Traffic:
    if not options.columns.is_header(table):
        raise options.columns.lacking(table)
    sheet = Sheet(table, net, options, notes)
    _note_destinations(sheet)
    return read_flows(sheet) if "period" in sheet.where else read_packets(sheet)


def table_in_text(text: str, columns: TrafficColumns, notes: list[str]) -> Table:
    if columns.order:
        rows, found = columns.rows_in_order(text, TIME_ROLES, is_time)
        notes += found
        return rows._replace(header=list(columns.order))
    headers = list(filter(columns.is_header, possible_tables(text)))
    if headers:  # a title such as "Each node and its period" has the names too, but no rows
        return next(filter(_has_times_below, headers), max(headers, key=_is_delimited))
    if likeliest := columns.likeliest_header(text):
        return likeliest
    raise InputError(
        f"no header found in the first rows, which begin {beginning(text)!r}: {NEEDS}; "
        "--columns node,period says what columns with no header are"
    )


def table_in_json(document: Any, columns: TrafficColumns, notes: list[str]) -> Table:
    """Another program's list of records."""
    if columns.order:
        raise InputError("the fields have names; give their roles, as in --columns node=NAME")
    lists = records.lists_in(document)
    tables = {
        name: records.table_of_records(items)
        for name, items in lists.items()
        if isinstance(items[0], dict)
    }
    if not tables:
        raise InputError('this JSON has no "format" key and no list of records')
    readable = [name for name, table in tables.items() if columns.is_header(table)]
    if len(readable) > 1:
        raise InputError(f"it holds several lists of traffic, {some(readable)}: keep one")
    chosen = (readable or list(tables))[0]
    if others := [name for name in lists if name != chosen]:
        notes.append(f"Read from {chosen!r}, and not from {some(others)}.")
    return tables[chosen]


def _has_times_below(table: Table) -> bool:
    return any(is_time(cell) for cells in table.first_rows(1) for cell in cells)


def _is_delimited(table: Table) -> bool:
    return table.delimiter != " "


def _note_destinations(sheet: Sheet) -> None:
    elsewhere = sheet.column("destination", 0) == 1
    if elsewhere.any():
        first = elsewhere.argmax()
        node, sink = sheet.node[first], sheet.net.cluster[sheet.node[first]]
        sheet.notes.append(
            f"{WARNING}in {counted(elsewhere.sum(), 'row')}, {sheet.title('destination')!r} is not "
            "the node's sink, but packets go only there, in one hop. The first is row "
            f"{sheet.row[first]}: {sheet.net.node_ids[node]!r} sends to "
            f"{sheet.net.sink_ids[sink]!r}. --columns destination= leaves the column out."
        )
