"""The gain files of TOSSIM, the simulator of TinyOS."""

import dataclasses
import re

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import NetworkFileOptions, noise_option
from tdma_gym.files.deployments.links.lists import read_link_list
from tdma_gym.files.deployments.survey import Survey
from tdma_gym.files.tables.numbers import NumberReader, is_number
from tdma_gym.files.tables.table import Table
from tdma_gym.files.tables.wording import counted, refuse


def is_tossim(line: Table) -> bool:
    """Return whether TOSSIM's rows begin at this line, even if the line itself is damaged."""
    if sum(map(is_number, line.header)) < 2:
        return False
    below = Table(line.text, line.delimiter, line.header_row, [""] * 4).first_rows(1)
    return any(row[0].lower() in ("gain", "noise") and is_number(row[1]) for row in below)


def read_tossim(first: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios and their powers from a TOSSIM file's rows of `gain SRC DST DB`.

    The rows begin at the header of `first`. Those of `noise NODE DBM SD` only give a note, and any
    other raises `InputError`.
    """
    refuse("a TOSSIM file", columns=bool(options.columns.stated))
    table = Table(first.text, first.delimiter, first.header_row - 1, [""] * 4)
    number, noise_dbm = NumberReader(table.delimiter, options.decimal), []
    gains: list[str] = []
    for row, (kind, sender, second, third) in table.rows():
        if kind.lower() == "noise":
            noise_dbm.append(number(second, "the noise", row))
        elif kind.lower() == "gain" and re.fullmatch("[0-9]+ [0-9]+", f"{sender} {second}"):
            gains += [""] * (row - 1 - len(gains))  # every row keeps its number
            # A gain is the RSSI at a transmit power of 0 dBm.
            gains.append(f"{sender},{second},{number(third, 'the gain', row)},0")
        else:
            raise InputError(f"row {row}: a TOSSIM file needs gain, two whole numbers and the dB")
    stated = dataclasses.replace(options, tx_power_dbm=options.tx_power_dbm or 0.0, decimal=".")
    links = Table("\n".join(gains), ",", 0, ["src", "dst", "rssi", "tx_power"])
    survey = read_link_list(links, stated)
    if noise_dbm:
        mean_dbm = round(float(np.mean(noise_dbm)), 1)
        survey.notes.append(
            f"Left out {counted(len(noise_dbm), 'noise row')}; "
            f"{noise_option(mean_dbm)} would give their mean."
        )
    return survey
