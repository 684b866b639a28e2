"""`read_network` and `write_network`: a network from positions, measured RSSI or our JSON."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from tdma_gym.files.deployments.forming.network import FormingOptions, form_network, sink_names
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.stored import Format, as_json
from tdma_gym.files.tables.arrays import NPY_START, is_mat, read_mat, read_npy
from tdma_gym.files.tables.roles import GivenColumns
from tdma_gym.files.tables.text import decode, read_bytes
from tdma_gym.files.tables.wording import refuse
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LinkBudget
from tdma_gym.networks.radio import DEFAULT_THRESHOLD_DB
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath, naming

NETWORK = Format("tdma-gym-network", 1)
_MOST_DB = 200  # the largest size of a threshold or a power that is given
# Western words seldom have three accents in a row; other scripts, read as Western, do.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}")


class NetworkRequest(NamedTuple):
    """The arguments of `read_network` as the caller gave them, before they are checked."""

    clusters: int | None = None
    sinks: Sequence[str | int] | None = None
    slots: int | None = None
    budget: LinkBudget | None = None
    threshold_db: float | None = None
    channel: int | None = None
    unheard_dbm: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    columns: GivenColumns = None
    units: str | None = None
    variable: str | None = None
    tx_power_dbm: float | None = None
    rssi_only: bool = False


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
    """Read a network from positions, measured RSSI or our own JSON.

    docs/networks.md lists the formats. A network that makes no physical sense gives a
    `UserWarning`.

    Args:
        path: A table, JSON, GeoJSON, .npy or .mat file, which may be gzipped. Its content tells
            which.
        clusters: How many of the radios to choose as sinks. By default the file must mark them, or
            `sinks` name them.
        sinks: The ids of the sinks; by default the file's. If there is one, its log needs no column
            for the receiver.
        slots: The slots in a frame; no cluster is made larger. By default, the size of the largest
            cluster.
        budget: The radio; by default `LinkBudget()`. Measured RSSI uses its noise, and its transmit
            power if it states one.
        threshold_db: The SINR threshold Θ in dB; by default 4.82, or a saved network's own.
        channel: The one channel whose readings are used. By default all are averaged.
        unheard_dbm: The power in dBm on links that were never heard; none by default.
        encoding: The text's encoding, such as "cp1250"; by default it is told from the file.
        decimal: The decimal mark, "." or ","; by default it is told from the file.
        columns: The titles of columns that are not recognised, as in `{"x": "east"}`; or, for a
            file with no header, what each column is, as in `["id", "x", "y"]`.
        units: What x and y are in, where the header does not say: "m" (the default), "cm", "mm",
            "km", "ft", or "degrees" for longitude and latitude.
        variable: Which variable of a .mat file, or key of a JSON file, to read; by default the only
            one that can be.
        tx_power_dbm: The transmit power in dBm, in place of the budget's. A log that gives the
            power of each packet is referred to it.
        rssi_only: Whether to keep RSSI as measured. By default a link is weakened where the file's
            delivery ratios show more loss.

    Returns:
        The network. Its `notes` list what was assumed, dropped or changed.

    Raises:
        InputError: If the file is not understood, or an argument is invalid or does not apply to
            it.
    """
    request = NetworkRequest(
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
    net, survey = read_deployment(path, request)
    if survey is not None:  # a saved network has warned once already
        for note in net.notes:
            if note.startswith(WARNING):
                warnings.warn(note, stacklevel=2)
    return net


def read_deployment(path: FilePath, request: NetworkRequest) -> tuple[Network, Survey | None]:
    """Return the network that `read_network` gives, and what the file says of its radios.

    The latter is None for a saved network. Unlike `read_network`, this issues no `UserWarning`: any
    warning is only among the network's notes. A bad file or argument raises `InputError`.
    """
    forming = _forming_options(request)
    options = _file_options(request, forming)
    with naming(path):
        found = _network_or_survey(read_bytes(path), request.encoding, options)
        if isinstance(found, Network):
            return _adjusted(found, request), None
        radio = forming.budget
        if found.positions is not None:
            refuse("a table of positions", unheard_dbm=request.unheard_dbm)
        elif radio != LinkBudget(tx_power_dbm=radio.tx_power_dbm, noise_dbm=radio.noise_dbm):
            raise InputError("of the link budget, the path loss does not apply to measured RSSI")
        return form_network(found, forming), found


def write_network(path: FilePath, net: Network) -> None:
    """Save a network as JSON, from which `read_network` gives an equal one.

    Args:
        path: The file to write.
        net: The network, with its ids, positions and notes.

    Raises:
        InputError: If `net` is not a `Network`.
    """
    state = of_type("net", net, Network).__getstate__().items()
    NETWORK.write(path, {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in state})


def _forming_options(request: NetworkRequest) -> FormingOptions:
    """Return the checked arguments that settle sinks, clusters and SNRs, with defaults filled in.

    A `tx_power_dbm` replaces the budget's. A bad threshold, power or budget raises `InputError`.
    """
    threshold_db = DEFAULT_THRESHOLD_DB if request.threshold_db is None else request.threshold_db
    real_number("threshold_db", threshold_db, -_MOST_DB, _MOST_DB)
    if request.unheard_dbm is not None:
        real_number("unheard_dbm", request.unheard_dbm, -_MOST_DB, _MOST_DB)
    budget = LinkBudget() if request.budget is None else request.budget
    of_type("budget", budget, LinkBudget)
    if request.tx_power_dbm is not None:
        budget = dataclasses.replace(budget, tx_power_dbm=request.tx_power_dbm)
    return FormingOptions(
        clusters=request.clusters,
        sinks=None if request.sinks is None else sink_names(request.sinks),
        slots=request.slots,
        budget=budget,
        threshold_db=threshold_db,
        unheard_dbm=request.unheard_dbm,
    )


def _file_options(request: NetworkRequest, forming: FormingOptions) -> NetworkFileOptions:
    """Return the arguments of `read_network` that say how to read the file, checked and parsed.

    `forming` supplies the radio's sensitivity, any transmit power that its budget states, and, if
    just one sink is named, the receiver of a log that has no column for it.
    """
    tx_power_dbm = request.tx_power_dbm
    if tx_power_dbm is None and forming.budget.states_power:
        tx_power_dbm = forming.budget.tx_power_dbm
    only_sink = forming.sinks[0] if forming.sinks and len(forming.sinks) == 1 else None
    return NetworkFileOptions(
        columns=dataclasses.replace(DeploymentColumns.parse(request.columns), receiver=only_sink),
        decimal=request.decimal,
        units=None if request.units is None else one_of("units", request.units, UNITS),
        variable=request.variable,
        channel=request.channel,
        tx_power_dbm=tx_power_dbm,
        rssi_only=flag("rssi_only", request.rssi_only),
        sensitivity_mw=10 ** ((forming.budget.noise_dbm + forming.threshold_db) / 10),
    )


def _network_or_survey(
    data: bytes, encoding: str | None, options: NetworkFileOptions
) -> Network | Survey:
    """Return the saved network in a file's bytes, or else its radios' positions or powers.

    The content decides the format, whatever the file is called. Content that is not understood
    raises `InputError`.
    """
    if data.startswith(NPY_START):
        refuse("a .npy file", variable=options.variable)
        return shapes.survey_of_array(read_npy(data), options)
    if is_mat(data):
        return shapes.survey_of_variables(read_mat(data), options)
    text, encoding_notes = decode(data, encoding, offers_encoding=True)
    del data  # a large log need not be held twice
    document = as_json(text)
    if _is_ours(document):
        return _from_json(document)
    if document is None:
        survey = shapes.survey_of_text(text, options)
    else:
        survey = shapes.survey_of_json(document, options)
    garbled = [name for name in survey.ids if _GARBLED.search(name)]
    if encoding_notes and garbled:
        raise InputError(
            f"not UTF-8, and Windows-1252 gives the id {garbled[0]!r}; give {option('encoding')}"
        )
    survey.notes += encoding_notes
    return survey


def _is_ours(document: object) -> bool:
    """Return whether a JSON object names a tdma-gym format, or has the keys snr and cluster."""
    if not isinstance(document, dict):
        return False
    return str(document.get("format")).startswith("tdma-gym") or {"snr", "cluster"} <= set(document)


def _from_json(document: dict[str, Any]) -> Network:
    """Return the network that `write_network` saved as this document."""
    with NETWORK.opening(document) as content:
        fixed = {int(key): column for key, column in content.pop("fixed", {}).items()}
        return Network(content.pop("snr"), content.pop("cluster"), fixed=fixed, **content)


def _adjusted(net: Network, request: NetworkRequest) -> Network:
    """Return a saved network with any new slots and threshold. Other changes raise `InputError`."""
    refuse_channel("a saved network", request.channel)
    refuse(
        "a saved network",
        budget=request.budget,
        unheard_dbm=request.unheard_dbm,
        tx_power_dbm=request.tx_power_dbm,
        rssi_only=bool(request.rssi_only),
        sinks=request.sinks,
        columns=request.columns,
        units=request.units,
        variable=request.variable,
    )
    if request.clusters not in (None, net.clusters):
        raise InputError(
            f"{request.clusters} clusters were asked for, but the file has {net.clusters}"
        )
    changes = {"slots": request.slots, "threshold_db": request.threshold_db}
    return net.replace(**{name: value for name, value in changes.items() if value is not None})
