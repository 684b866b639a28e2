"""What a cell is for, as a table says it: in words, as a bit mask, or with a yes or a no."""

import enum
import re
from typing import NamedTuple

from tdma_gym.errors import InputError
from tdma_gym.files.tables.numbers import NO, YES, is_blank, rough_number
from tdma_gym.files.tables.table import column_key


class LinkOptions(enum.Flag):
    """The uses of a cell. The first three are the bits of IEEE 802.15.4's link options."""

    PLAIN = 0  # nothing is said that bears on who sends
    TX = 1
    RX = 2
    SHARED = 4
    ADVERTISING = 8  # for beacons, or for other broadcasts
    UPLINK = 16
    NOT_FOR_SENDING = 32  # by a node to its sink


# IEEE 802.15.4 has five bits. The last two, for timekeeping and priority, do not matter here.
_MASKS = 2**5
_BITS_THAT_MATTER = 0b111
_WORDS_FOR = {
    LinkOptions.TX: ("tx", "transmit", "transmission", "send", "sending", "out"),
    LinkOptions.RX: ("rx", "receive", "reception", "listen", "listening", "in"),
    LinkOptions.TX | LinkOptions.RX: ("txrx", "rxtx"),
    LinkOptions.SHARED: ("shared", "sh", "contention", "minimal"),
    LinkOptions.ADVERTISING: (
        *("advertising", "advertisement", "adv", "beacon", "eb", "broadcast", "discovery"),
    ),
    LinkOptions.UPLINK: ("up", "uplink", "upstream", "ul"),
    LinkOptions.NOT_FOR_SENDING: (
        *("down", "downlink", "downstream", "dl", "off", "idle", "sleep", "unused", "disabled"),
    ),
    LinkOptions.PLAIN: (
        *("normal", "dedicated", "unicast", "data", "hard", "soft", "primary", "retry", "retx"),
        *("retransmission", "timekeeping", "time", "keeping", "priority", "only"),
        # The rest of names such as LINK_OPTION_TX and CELLTYPE_TX.
        *("link", "cell", "option", "options", "type", "linkoption", "celloption", "celltype"),
    ),
}
_OPTIONS_OF = {word: options for options, words in _WORDS_FOR.items() for word in words}

# The titles of columns of words. Only the first may hold bit masks, and the last other things.
MASK_TITLES = (
    *("options", "option", "opts", "linkoptions", "linkoption", "celloptions", "celloption"),
)
DIRECTION_TITLES = ("direction", "dir", "linkdirection", "txrx", "celltype", "slottype", "linktype")
VAGUE_TITLES = ("type", "kind", "mode", "role", "flags", "use", "usage", "action", "operation")
# For each title of a column of answers, what yes means and what no means.
ANSWER_TITLES = {
    **dict.fromkeys(("tx", "transmit", "send"), (LinkOptions.TX, LinkOptions.NOT_FOR_SENDING)),
    **dict.fromkeys(("rx", "receive", "listen"), (LinkOptions.RX, LinkOptions.PLAIN)),
    "shared": (LinkOptions.SHARED, LinkOptions.PLAIN),
    "dedicated": (LinkOptions.PLAIN, LinkOptions.SHARED),
    **dict.fromkeys(
        ("advertising", "beacon", "broadcast"), (LinkOptions.ADVERTISING, LinkOptions.PLAIN)
    ),
}


class OptionColumn(NamedTuple):
    """A column that says what each row's cell is for.

    Attributes:
        at: Its index among the table's columns.
        marks_senders: Whether it says TX in some row, so that a blank is no cell for sending.
    """

    at: int
    title: str
    marks_senders: bool

    def read(self, cell: str) -> LinkOptions:
        """Return the uses, such as TX or SHARED, that this column's text in one row states.

        Raise `InputError` if the text is not understood, or is blank where other rows say TX and a
        blank has no meaning of its own.
        """
        options = options_in(self.title, cell)
        if options is None or (self.marks_senders and is_blank(cell) and not options):
            raise InputError(
                f"{self.title!r} is {cell[:40]!r}, which does not say whether the node sends in "
                f"this cell: write {self._understood()}, or remove the column"
            )
        return options

    def _understood(self) -> str:
        """Return words for the values that this column may have, for a refusal to advise."""
        name = title_key(self.title)
        if name in ANSWER_TITLES:
            return "yes or no"
        masks = " (or a bit mask of IEEE 802.15.4)" if name in MASK_TITLES else ""
        return f"TX, RX, SHARED or ADVERTISING{masks}"


def title_key(title: str) -> str:
    """Return a title in lower case, without punctuation, unit or a leading "is"."""
    return column_key(title)[0].removeprefix("is")


def is_answer(cell: str) -> bool:
    """Return whether a cell says yes or no. A blank says no."""
    return is_blank(cell) or cell.lower() in YES | NO


def options_in(title: str, cell: str) -> LinkOptions | None:
    """Return the uses of a slotframe's cell, such as TX or SHARED, that the text `cell` states.

    The column's `title` tells whether it is yes or no, a bit mask or words. The result is None if
    it is not understood.
    """
    name = title_key(title)
    if name in ANSWER_TITLES:
        if_yes, if_no = ANSWER_TITLES[name]
        if not is_answer(cell):
            return None
        return if_yes if cell.lower() in YES else if_no
    if is_blank(cell):
        return LinkOptions.PLAIN
    if name in MASK_TITLES and cell[0].isdigit():
        return _options_in_mask(cell)
    if name == "linktype" and rough_number(cell) in (0, 1, 2):
        # IEEE 802.15.4 numbers the types normal and advertising. Contiki adds advertising only.
        return LinkOptions.ADVERTISING if rough_number(cell) else LinkOptions.PLAIN
    return _options_in_words(cell)


def _options_in_mask(cell: str) -> LinkOptions | None:
    """Return the IEEE 802.15.4 link options in a bit mask such as 5, 0x05 or 0b101.

    With no TX bit, they include `NOT_FOR_SENDING`. The result is None for a mask over 31, and for
    any other text, such as a bare 0010, which may be in any base.
    """
    if re.fullmatch(r"0x[0-9a-f]{1,4}|0b[01]{1,8}", cell.lower()):
        mask = int(cell, 0)
    elif digits := re.fullmatch(r"([0-9]{1,2})([.,]0+)?", cell):
        mask = int(digits[1])
    else:
        return None
    if mask >= _MASKS:
        return None
    options = LinkOptions(mask & _BITS_THAT_MATTER)
    return options if LinkOptions.TX in options else options | LinkOptions.NOT_FOR_SENDING


def _options_in_words(cell: str) -> LinkOptions | None:
    """Return the options in words such as `TX|SHARED`, `['Tx', 'Rx']` or `LINK_OPTION_RX`.

    The result is None if there are no words, or one is unknown.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)
    words = re.findall(r"[^\W_]+", spaced.lower())
    if not words or not _OPTIONS_OF.keys() >= set(words):
        return None
    options = LinkOptions.PLAIN
    for word in words:
        options |= _OPTIONS_OF[word]
    return options
