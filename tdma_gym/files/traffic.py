"""`read_traffic`, `read_flows` and `write_traffic`: packets and flows on disk."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, of_type, one_of, whole_number
from tdma_gym.files.stored import as_json, csv_text
from tdma_gym.files.tables.table import Table
from tdma_gym.files.tables.text import read_text
from tdma_gym.files.tables.wording import refuse
from tdma_gym.files.traffic_tables.column_names import RATE_COLUMNS, TrafficColumns
from tdma_gym.files.traffic_tables.flows import endless_flows
from tdma_gym.files.traffic_tables.packets import Packets
from tdma_gym.files.traffic_tables.reading import read_table, sheet_of, table_in_json, table_in_text
from tdma_gym.files.traffic_tables.sheet import TRAFFIC, WARNING, TrafficFileOptions
from tdma_gym.networks.network import Network
from tdma_gym.support.paths import FilePath, naming, write_atomically
from tdma_gym.traffic.flows import Flows
from tdma_gym.traffic.packets import Traffic, check_carries_traffic, check_traffic_size

TRAFFIC_SUFFIXES = (".json", ".csv")


def read_traffic(
    path: FilePath,
    net: Network,
    *,
    horizon: int | None = None,
    announced: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: str | Mapping[str, str] | Sequence[str] | None = None,
    slot_ms: float | None = None,
    time_unit: str | None = None,
    life: str | float | None = None,
) -> Traffic:
    """Read an episode's traffic from a table of packets or of periodic flows, or our own JSON.

    docs/traffic-tables.md describes the tables. A destination that is not the node's sink gives a
    `UserWarning`.

    Args:
        path: A table or a JSON file, which may be gzipped.
        net: The network, whose ids the file uses.
        horizon: The slots in an episode. By default the file's, or up to the last deadline; flows
            then release over whole cycles of all their periods, and at least 48 slots.
        announced: Whether a scheduler may see packets before their release. By default as the file
            says; else flows are announced, and packets hidden.
        encoding: The text's encoding, such as "cp1250"; by default it is told from the file.
        decimal: The decimal mark, "." or ","; by default it is told from the file.
        columns: The titles of columns that are not recognised, as in `{"node": "talker"}`; or, for
            a file with no header, what each column is, as in `["node", "period"]`.
        slot_ms: The length of a slot in milliseconds. It is needed only for times that do not count
            slots.
        time_unit: What times are in, where the table does not say: "slots" (the default), "ns",
            "us", "ms", "s", "min" or "h".
        life: The life of packets that the table gives no deadline, such as 5 or "30 s". By default
            a flow's packets live for its period, and single packets need a deadline.

    Returns:
        The traffic. Its `notes` list what was assumed, ignored or rounded.

    Raises:
        InputError: If the file is not understood or does not fit the network, or an argument is
            invalid or does not apply to it.
    """
    check_carries_traffic(net)
    if horizon is not None:
        check_traffic_size(0, whole_number("horizon", horizon, 1))
    options = TrafficFileOptions(
        TrafficColumns.parse(columns), decimal, horizon, slot_ms, time_unit, _life_as_text(life)
    )
    with naming(path):
        text, notes = read_text(path, encoding, offers_encoding=True)
        document = as_json(text)
        if isinstance(document, dict) and str(document.get("format")).startswith("tdma-gym"):
            refuse(
                "saved traffic", columns=columns, slot_ms=slot_ms, time_unit=time_unit, life=life
            )
            traffic = _from_json(document, net, horizon, notes)
        else:
            traffic = read_table(_table_in(text, document, options, notes), net, options, notes)
        traffic.worth(net)
        announced = traffic.announced if announced is None else announced
        traffic = traffic.replace(announced=announced, notes=notes)
    _warn(notes)
    return traffic


def read_flows(
    path: FilePath,
    net: Network,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: str | Mapping[str, str] | Sequence[str] | None = None,
    slot_ms: float | None = None,
    time_unit: str | None = None,
    life: str | float | None = None,
) -> Flows:
    """Read a table of periodic flows and alarms, with any column of targets.

    A row is an alarm if it has no period, or if a column marks it as sporadic.
    docs/traffic-tables.md describes the tables.

    Args:
        path: A table or a JSON list of records, with a row for each flow.
        net: The network, whose ids the file uses.
        encoding: The text's encoding, such as "cp1250"; by default it is told from the file.
        decimal: The decimal mark, "." or ","; by default it is told from the file.
        columns: The titles of columns that are not recognised, as in `{"node": "talker"}`; or, for
            a file with no header, what each column is, as in `["node", "period"]`.
        slot_ms: The length of a slot in milliseconds. It is needed only for times that do not count
            slots.
        time_unit: What times are in, where the table does not say: "slots" (the default), "ns",
            "us", "ms", "s", "min" or "h".
        life: The life of packets that the table gives no deadline, such as 5 or "30 s". By default
            it is the period, and an alarm needs a deadline.

    Returns:
        The flows, with times in slots. Their `notes` list what was assumed or ignored.

    Raises:
        InputError: If the file is not understood, lists single packets, or does not fit the
            network.
    """
    check_carries_traffic(net)
    roles = TrafficColumns.parse(columns)
    options = TrafficFileOptions(
        roles, decimal, None, slot_ms, time_unit, _life_as_text(life), reads_alarms=True
    )
    with naming(path):
        text, notes = read_text(path, encoding, offers_encoding=True)
        table = _table_in(text, as_json(text), options, notes)
        flows = endless_flows(sheet_of(table, net, options, notes))
    _warn(notes)
    return flows


def write_traffic(path: FilePath, net: Network, traffic: Traffic) -> None:
    """Save traffic, so that `read_traffic` gives equal traffic.

    Args:
        path: The file to write, which ends in .json or .csv.
        net: The network, whose ids name the nodes.
        traffic: The packets, with their horizon and any rates.

    Raises:
        InputError: If the file's type is unknown, or the traffic does not fit the network.
    """
    of_type("traffic", traffic, Traffic).worth(net)
    if one_of("file type", Path(path).suffix.lower(), TRAFFIC_SUFFIXES) == ".csv":
        write_atomically(path, csv_text(_csv_rows(net, traffic)))
        return
    content: dict[str, Any] = {"node": [net.node_ids[node] for node in traffic.node]}
    content |= {name: getattr(traffic, name).tolist() for name in ("release", "deadline", "weight")}
    content |= {"horizon": traffic.horizon, "announced": traffic.announced, "rates": None}
    if traffic.rates is not None:
        content["rates"] = dict(zip(net.node_ids, traffic.rates.tolist(), strict=True))
    TRAFFIC.write(path, content)


def _life_as_text(life: str | float | None) -> str | None:
    """Return the caller's `life` as a table's cell would hold it, or None if it is not given."""
    return None if life is None else str(life).strip()


def _table_in(text: str, document: object, options: TrafficFileOptions, notes: list[str]) -> Table:
    """Return the table of traffic in a file: in its JSON `document`, or if None in its text.

    Notes on what was chosen or skipped are added to `notes`. A file with no table raises
    `InputError`.
    """
    if document is None:
        return table_in_text(text, options.columns, notes)
    return table_in_json(document, options.columns, notes)


def _warn(notes: list[str]) -> None:
    """Issue a `UserWarning` for each note that begins with "Warning: "."""
    for note in notes:
        if note.startswith(WARNING):
            warnings.warn(note, stacklevel=3)


def _from_json(document: Any, net: Network, horizon: int | None, notes: list[str]) -> Traffic:
    """Return the traffic that `write_traffic` saved as this document, cut to any new horizon.

    What the cut leaves out is added to `notes`. Damage or an unknown node raises `InputError`.
    """
    index = {name: node for node, name in enumerate(net.node_ids)}
    with TRAFFIC.opening(document) as content:
        names, rates = content.pop("node"), content.pop("rates", None)
        labels = [f"packet {packet}" for packet in range(len(names))] + ["rates"] * len(rates or {})
        for label, name in zip(labels, [*names, *(rates or {})], strict=True):
            if name not in index:
                raise InputError(f"{label}: the network has no node {name!r}")
        if rates is not None:
            content["rates"] = [rates.get(name, (0, 0, 0)) for name in net.node_ids]
        saved = Traffic([index[name] for name in names], **content)
    if horizon is None:
        return saved
    packets = Packets(saved.node, saved.release, saved.deadline, saved.weight)
    return saved.replace(**packets.within(horizon, notes)._asdict(), horizon=horizon)


def _csv_rows(net: Network, traffic: Traffic) -> list[Sequence[object]]:
    """Return the header and a row for each packet, as `write_traffic` saves them.

    A node with no packets gets a row without a release, so that its rates are kept.
    """
    fields = (traffic.node, traffic.release, traffic.deadline, traffic.weight)
    packets: list[Any] = list(zip(*(field.tolist() for field in fields), strict=True))
    if traffic.rates is not None or not packets:
        packets += [(node, "", "", "") for node in np.setdiff1d(range(net.nodes), traffic.node)]
    header = ["node", "release", "deadline", "weight", "horizon", "announced"]
    rates: list[list[float]] = [[]] * net.nodes
    if traffic.rates is not None:
        header, rates = [*header, *RATE_COLUMNS], traffic.rates.tolist()
    common = [traffic.horizon, "yes" if traffic.announced else "no"]
    body = [[net.node_ids[node], *rest, *common, *rates[node], TRAFFIC] for node, *rest in packets]
    return [[*header, "format"], *body]
