"""`read_network` and `write_network`."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, flag, of_type, one_of, real_number
from tdma_gym.files.deployments import shapes
from tdma_gym.files.deployments.file_options import (
    UNITS,
    DeploymentColumns,
    NetworkFileOptions,
    refuse_channel,
)
from tdma_gym.files.deployments.forming.checks import WARNING
from tdma_gym.files.deployments.forming.network import form_network, sink_names
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.stored import Format, as_json
from tdma_gym.files.tables.arrays import NPY_START, is_mat, read_mat, read_npy
from tdma_gym.files.tables.text import decode, read_bytes
from tdma_gym.files.tables.wording import refuse
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LinkBudget
from tdma_gym.networks.radio import DEFAULT_THRESHOLD_DB
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath, naming

NETWORK = Format("tdma-gym-network", 1)


def read_network(
    path: FilePath,
    clusters: int | None = None,
    sinks: Sequence[str | int] | None = None,
    *,
    slots: int | None = None,
    budget: LinkBudget | None = None,
    threshold_db: float | None = None,
    channel: int | None = None,
    unheard_dbm: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: str | Mapping[str, str] | Sequence[str] | None = None,
    units: str | None = None,
    variable: str | None = None,
    tx_power_dbm: float | None = None,
    rssi_only: bool = False,
) -> Network:
    """Read positions, measured RSSI or our own JSON. docs/networks.md lists the formats.

    What was assumed, dropped or changed is listed in the result's `notes`. Bad files raise
    `InputError`, and a network that makes no physical sense gives a `UserWarning`.

    Args:
        clusters: Choose this many of the radios as sinks, where the file marks none.
        sinks: The ids of the sinks. If there is one, its log needs no column for the receiver.
        slots: Slots in a frame; no cluster is made larger. Defaults to the largest cluster.
        budget: The radio. Measured RSSI uses its noise, and its transmit power if it states one.
        threshold_db: The SINR threshold Θ; 4.82 by default.
        channel: Use only this channel's readings.
        unheard_dbm: The power on links that were never heard; none by default.
        encoding, decimal: For a file whose encoding or decimal mark cannot be told.
        columns: The names of columns that are not recognised, as in `{"x": "east"}`; or, for a
            file with no header, what each column is, as in `["id", "x", "y"]`.
        units: What x and y are in, where the header does not say: "m", "cm", "mm", "km", "ft",
            or "degrees" for longitude and latitude.
        variable: Which variable of a .mat file, or key of a JSON file, to read.
        tx_power_dbm: The transmit power, in place of the budget's. A log that gives the power of
            each packet is referred to it.
        rssi_only: Keep RSSI as measured, whatever the file's delivery ratios.
    """
    net, survey = read_deployment(
        path,
        clusters=clusters,
        sinks=sinks,
        slots=slots,
        budget=budget,
        threshold_db=threshold_db,
        channel=channel,
        unheard_dbm=unheard_dbm,
        encoding=encoding,
        decimal=decimal,
        columns=columns,
        units=units,
        variable=variable,
        tx_power_dbm=tx_power_dbm,
        rssi_only=rssi_only,
    )
    if survey is not None:  # a saved network has warned once already
        for note in net.notes:
            if note.startswith(WARNING):
                warnings.warn(note, stacklevel=2)
    return net


def read_deployment(
    path: FilePath,
    *,
    clusters: int | None = None,
    sinks: Sequence[str | int] | None = None,
    slots: int | None = None,
    budget: LinkBudget | None = None,
    threshold_db: float | None = None,
    channel: int | None = None,
    unheard_dbm: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: str | Mapping[str, str] | Sequence[str] | None = None,
    units: str | None = None,
    variable: str | None = None,
    tx_power_dbm: float | None = None,
    rssi_only: bool = False,
) -> tuple[Network, Survey | None]:
    """Return the network that `read_network` gives, and the survey from which it was formed.

    A saved network has no survey. Nothing is given as a `UserWarning`.
    """
    threshold = DEFAULT_THRESHOLD_DB if threshold_db is None else threshold_db
    real_number("threshold_db", threshold, -200, 200)
    if unheard_dbm is not None:
        real_number("unheard_dbm", unheard_dbm, -200, 200)
    radio = LinkBudget() if budget is None else of_type("budget", budget, LinkBudget)
    if tx_power_dbm is not None:
        radio = dataclasses.replace(radio, tx_power_dbm=tx_power_dbm)
    elif radio.states_power:
        tx_power_dbm = radio.tx_power_dbm
    named = None if sinks is None else sink_names(sinks)
    receiver = named[0] if named and len(named) == 1 else None
    options = NetworkFileOptions(
        columns=dataclasses.replace(DeploymentColumns.parse(columns), receiver=receiver),
        decimal=decimal,
        units=None if units is None else one_of("units", units, UNITS),
        variable=variable,
        channel=channel,
        tx_power_dbm=tx_power_dbm,
        rssi_only=flag("rssi_only", rssi_only),
        sensitivity_mw=10 ** ((radio.noise_dbm + threshold) / 10),
    )
    with naming(path):
        found = _read(read_bytes(path), encoding, options)
        if isinstance(found, Network):
            refuse_channel("a saved network", channel)
            refuse("a saved network", budget=budget, unheard_dbm=unheard_dbm)
            refuse("a saved network", tx_power_dbm=tx_power_dbm, rssi_only=options.rssi_only)
            refuse("a saved network", sinks=sinks, columns=columns, units=units, variable=variable)
            return _adjusted(found, clusters, slots, threshold_db), None
        if found.positions is not None:
            refuse("a table of positions", unheard_dbm=unheard_dbm)
        elif radio != LinkBudget(tx_power_dbm=radio.tx_power_dbm, noise_dbm=radio.noise_dbm):
            raise InputError("of the link budget, the path loss does not apply to measured RSSI")
        return form_network(found, clusters, named, slots, radio, threshold, unheard_dbm), found


def write_network(path: FilePath, net: Network) -> None:
    """Save a network as JSON, from which `read_network` gives an equal one."""
    state = of_type("net", net, Network).__getstate__().items()
    NETWORK.write(path, {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in state})


def _read(data: bytes, encoding: str | None, options: NetworkFileOptions) -> Network | Survey:
    """The content decides the format, whatever the file is called."""
    if data.startswith(NPY_START):
        refuse("a .npy file", variable=options.variable)
        return shapes.survey_of_array(read_npy(data), options)
    if is_mat(data):
        return shapes.survey_of_variables(read_mat(data), options)
    text, guessed = decode(data, encoding, offers_encoding=True)
    del data  # a large log need not be held twice
    document = as_json(text)
    if _is_ours(document):
        return _from_json(document)
    if document is None:
        survey = shapes.survey_of_text(text, options)
    else:
        survey = shapes.survey_of_json(document, options)
    # Western words seldom have three accents in a row; other scripts, read as Western, do.
    garbled = [name for name in survey.ids if re.search(r"[^\x00-\x7f]{3}", name)]
    if guessed and garbled:
        raise InputError(
            f"not UTF-8, and Windows-1252 gives the id {garbled[0]!r}; give {option('encoding')}"
        )
    survey.notes += guessed
    return survey


def _is_ours(document: Any) -> bool:
    if not isinstance(document, dict):
        return False
    return str(document.get("format")).startswith("tdma-gym") or {"snr", "cluster"} <= set(document)


def _from_json(document: dict[str, Any]) -> Network:
    with NETWORK.opening(document) as content:
        fixed = {int(key): column for key, column in content.pop("fixed", {}).items()}
        return Network(content.pop("snr"), content.pop("cluster"), fixed=fixed, **content)


def _adjusted(
    net: Network, clusters: int | None, slots: int | None, threshold_db: float | None
) -> Network:
    if clusters not in (None, net.clusters):
        raise InputError(f"{clusters} clusters were asked for, but the file has {net.clusters}")
    changes = {"slots": slots, "threshold_db": threshold_db}
    return net.replace(**{name: value for name, value in changes.items() if value is not None})
