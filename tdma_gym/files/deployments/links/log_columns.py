"""Which columns of a list of links are used. A name alone does not prove what one holds."""

import numpy as np

from tdma_gym.files.deployments.doubts import tells_of_delivery, unused_delivery_note
from tdma_gym.files.deployments.file_options import LINK_ROLES, NetworkFileOptions, NoChannelsError
from tdma_gym.files.tables.numbers import is_blank, is_number, rough_number
from tdma_gym.files.tables.roles import unused_notes
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.support.caller import option

_YES = ("1", "1.0", "1,0", "true", "yes", "y", "wahr", "vrai")
_NO = ("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux")
_GOOD = ("ok", "pass", "passed", "good", "valid", "crc_ok")
BAD = ("bad", "fail", "failed", "error", "err", "invalid", "crc_bad")
_VERDICTS = dict.fromkeys(("", *_GOOD), True) | dict.fromkeys(BAD, False)
# For each column that judges a packet, whether a cell lets it pass.
PASSES = {
    "crc": _VERDICTS | dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False),
    "crc_error": _VERDICTS | dict.fromkeys(_YES, False) | dict.fromkeys(_NO, True),
}
PASSES["expected"] = PASSES["crc"]
COUNTS = ("tx_count", "rx_count", "lost_count")
_DELIVERY = ("pdr", "per", *COUNTS)
_SAMPLED_ROWS = 1000
_FRACTION_FITTING = 0.9  # of a column's cells, which must look like its role
_WHOLE_TX_DBM = range(-40, 31)  # what a bare `power` must hold to be a transmit power


def find_columns(table: Table, options: NetworkFileOptions, notes: list[str]) -> dict[str, int]:
    """Return the index of each column to read in a list of links, under "src", "rssi" and so on.

    A column whose content belies its title is left out, and unused ones are added to `notes`. Raise
    `InputError` if a title stands twice, or a channel is asked for and there is no such column.
    """
    spellings, stated = options.columns.spellings(table, LINK_ROLES), options.columns.stated
    if options.rssi_only:
        spellings |= dict.fromkeys(_DELIVERY, ())
    where = table.columns(spellings)
    if options.channel is not None and "channel" not in where:
        raise NoChannelsError(table.header_error("there is no channel column to choose from"))
    sample = table.first_rows(_SAMPLED_ROWS)
    cells = {role: [row[index] for row in sample] for role, index in where.items()}
    for role in (*PASSES, "tx_power", "per", *COUNTS):
        if role in where.keys() - stated and not _fits_role(role, table.header[where[role]], cells):
            name = table.header[where.pop(role)]
            notes.append(f"The column {name!r} does not look like {role}, and is unused.")
    delivery = _source_of_delivery(where)
    used = [role for role in where if role in delivery or role not in _DELIVERY]
    unused = [name for index, name in enumerate(table.header) if index not in map(where.get, used)]
    notes += unused_notes(table, [where[role] for role in used])
    if not (delivery or stated & set(_DELIVERY)):
        notes += [
            unused_delivery_note(name, _how_to_use_delivery(options))
            for name in unused
            if _is_about_delivery(name, [row[table.header.index(name)] for row in sample])
        ]
    if "tx_power" not in cells.keys() | stated:
        notes += [
            f"The column {name!r} is unused; if it is the transmit power, give "
            f"{option('columns', {'tx_power': name})}."
            for name in unused
            if column_key(name)[0] in ("power", "pwr")
        ]
    return table.unique_columns({role: spellings[role] for role in used})


def _source_of_delivery(where: dict[str, int]) -> tuple[str, ...]:
    """Return the columns, such as "pdr" or "tx_count", that may give delivery ratios, or ().

    `where` has the table's columns. A ratio is preferred to counts, of which two are needed.
    """
    for ratio in ("pdr", "per"):
        if ratio in where:
            return ratio, "tx_count"
    return COUNTS if len(where.keys() & COUNTS) > 1 else ()


def _is_about_delivery(name: str, cells: list[str]) -> bool:
    """Return whether a column with this title and these cells seems to tell of delivery."""
    is_known = column_key(name)[0] in LINK_ROLES["rx_count"] + LINK_ROLES["per"]
    return is_known or tells_of_delivery(name, cells)


def _how_to_use_delivery(options: NetworkFileOptions) -> str:
    """Return the advice on how to have an unused column of delivery read."""
    if options.rssi_only:
        return f"{option('rssi_only', True)} leaves out all that the file says of delivery"
    return (
        f"{option('columns')} names it as pdr, as per, or as rx_count or lost_count beside "
        "a tx_count"
    )


def _fits_role(role: str, name: str, sample: dict[str, list[str]]) -> bool:
    """Return whether the column titled `name` seems to hold `role`, such as "crc" or "tx_power".

    It goes by the cells `sample[role]`. A column crc may hold the checksum itself, power the
    battery's, and received a time.
    """
    cells = [cell for cell in sample[role] if not is_blank(cell)]
    if role in PASSES:
        return sum(cell.lower() in PASSES[role] for cell in cells) >= _FRACTION_FITTING * len(cells)
    if role == "tx_power":
        if column_key(name)[0] != "power":
            return bool(cells)
        return bool(cells) and all(rough_number(cell) in _WHOLE_TX_DBM for cell in cells)
    if sum(is_number(cell.rstrip("% ")) for cell in cells) < _FRACTION_FITTING * len(cells):
        return False
    if role not in ("rx_count", "lost_count") or "tx_count" not in sample:
        return True
    part, sent = (np.array(list(map(rough_number, sample[key]))) for key in (role, "tx_count"))
    return bool(np.count_nonzero((part > sent) | (part < 0)) <= len(cells) / 2)
