"""Which column plays which role: by a common name, or because the caller says so."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from tdma_gym.errors import InputError, one_of
from tdma_gym.files.tables.numbers import is_blank, is_number
from tdma_gym.files.tables.table import (
    Table,
    column_key,
    is_comment_line,
    possible_tables,
    trimmed,
)
from tdma_gym.files.tables.wording import beginning, some
from tdma_gym.support.caller import option

Spellings = dict[str, tuple[str, ...]]  # each role's names as `column_key` has them, the best first
# All that may be given as `columns`. `ColumnRoles.parse` resolves it.
GivenColumns = str | Mapping[str, str] | Sequence[str] | None

_SAMPLED_ROWS = 100
SENDERS = (
    *("src", "source", "from", "tx", "sender", "transmitter", "srcid", "txid", "txnode"),
    *("srcnode", "sourcenode", "fromnode", "sourceid", "senderid", "fromid", "transmitterid"),
    *("srcmac", "sourcemac", "txmac", "srcaddr", "txaddr"),
)
RECEIVERS = (
    *("dst", "dest", "destination", "to", "rx", "receiver", "dstid", "rxid", "rxnode"),
    *("dstnode", "destnode", "tonode", "destid", "destinationid", "receiverid", "toid"),
    *("dstmac", "destmac", "rxmac", "dstaddr", "rxaddr", "target"),
)


@dataclass(frozen=True)
class ColumnRoles:
    """What the caller says of a table's columns, and the common names that tell the rest.

    Each kind of table has a subclass, whose `ROLES` lists its roles and their common names.

    Attributes:
        named: The title that the caller gives for some roles. An empty one leaves its role out.
        order: For a table with no header, the role of each column. A `-` skips one.
    """

    ROLES: ClassVar[Spellings]
    named: dict[str, str] = field(default_factory=dict)
    order: tuple[str, ...] = ()

    @classmethod
    def parse(cls, given: GivenColumns) -> Self:
        """Read the argument `columns`: titles as in "x=east,y=north", or an order like "id,x,y".

        An unknown or repeated role, or a mix of the two forms, raises `InputError`.
        """
        if given is None:
            return cls()
        if isinstance(given, Mapping):
            parts = [f"{role}={name or ''}" for role, name in given.items()]
        elif isinstance(given, Sequence):
            parts = given.split(",") if isinstance(given, str) else list(map(str, given))
        else:
            raise InputError(f"columns must be text, a mapping or a list, not {given!r}")
        split = [part.partition("=") for part in parts]
        roles = list(map(role_of, parts))
        for role in roles:
            one_of("role of a column", role, [*cls.ROLES, "-"])
            if role != "-" and roles.count(role) > 1:
                raise InputError(f"{option('columns')} gives {role} twice")
        if all(equals for _, equals, _ in split):
            names = [name.strip() for _, _, name in split]
            return cls(named=dict(zip(roles, names, strict=True)))
        if any(equals for _, equals, _ in split):
            by_name = option("columns", {"x": "east", "y": "north"})
            in_order = option("columns", ["id", "x", "y"])
            raise InputError(f"give either names, as in {by_name}, or an order, as in {in_order}")
        return cls(order=tuple(roles))

    @property
    def stated(self) -> set[str]:
        """The roles, such as "x" or "node", that the caller's argument `columns` mentions."""
        return {*self.named, *self.order}

    def common_names(self, table: Table, roles: Spellings) -> Spellings:
        """Return `roles`, the usual titles for each kind of column, unchanged.

        A subclass adds the titles that depend on the `table`.
        """
        return roles

    def spellings(self, table: Table, roles: Spellings) -> Spellings:
        """Return the names to look for in this table for each role: the caller's, or common ones.

        A named column serves no other role, and an empty name leaves a role out.
        """
        taken = {column_key(name)[0] for name in self.named.values() if name}
        found = {
            role: tuple(name for name in names if name not in taken)
            for role, names in self.common_names(table, roles).items()
        }
        for role in self.named.keys() & roles.keys():
            found[role] = (column_key(self.named[role])[0],) if self.named[role] else ()
        return found

    def roles_in(self, table: Table) -> dict[str, int]:
        """Return the index of each column that is recognised, under "x", "node" and so on."""
        return table.columns(self.spellings(table, self.ROLES))

    def absent(self, table: Table) -> list[str]:
        """Return the titles that the caller gave, but that no column of the table has."""
        found = self.roles_in(table)
        return [name for role, name in self.named.items() if name and role not in found]

    def likeliest_header(self, text: str) -> Table | None:
        """Return the table in a text whose header has the most recognised titles, or None.

        It serves to describe a file that cannot be read. A line with a number in it is no header.
        """
        lines = [
            line
            for line in possible_tables(text)
            if _fits_rows(line) and not any(map(is_number, line.header))
        ]
        return max(lines, key=lambda line: len(self.roles_in(line)), default=None)

    def refusal(self, table: Table, cause: str) -> InputError:
        """Return an `InputError` that lists the table's columns, and says what is wrong.

        That is `cause`, unless a column that the caller named is absent, which is then said
        instead.
        """
        if absent := self.absent(table):
            cause = f"not {absent[0]!r}, which {option('columns')} names"
        found = some([name for name in table.header if name], 16)
        return table.header_error(f"found the columns {found}, but {cause}")

    def rows_in_order(
        self, text: str, measures: Sequence[str], is_value: Callable[[str], bool] = is_number
    ) -> tuple[Table, list[str]]:
        """Return a text's table from the first row that fits the caller's list of columns.

        That row is all numbers, or has a blank or a cell that `is_value` accepts in one of the
        columns `measures`. A note is returned too if a header was skipped. If no row near the top
        fits, raise `InputError`.
        """
        roles, skipped = self.order, 0
        for line in possible_tables(text):
            row, cells = line.header_row, line.header
            if is_comment_line(text, row):
                continue
            fits = len(trimmed(cells)) <= len(roles) <= len(cells)
            values = [cells[at] for at, role in enumerate(roles) if fits and role in measures]
            has_measure = any(is_value(cell) or is_blank(cell) for cell in values)
            if has_measure or all(map(is_number, cells)):
                table = Table(text, line.delimiter, row - 1, [""] * len(roles))
                note = f"Reading began in row {row}, under a header."
                return table, [note] if 0 < skipped < row else []
            skipped = row
        raise InputError(
            f"no row near the top has the {len(roles)} columns {', '.join(roles)}; "
            f"the file begins {beginning(text)!r}"
        )


def unused_notes(table: Table, used: Collection[int], label: str = "Unused columns") -> list[str]:
    """Return a note that lists the columns other than those `used`, if there are any.

    Columns that the caller skipped with `-`, and empty ones with no title, are not worth a note.
    """
    names = []
    for at, title in enumerate(table.header):
        if at in used or title == "-":
            continue
        if title:
            names.append(repr(title))
        elif any(cells[at] for cells in table.first_rows(_SAMPLED_ROWS)):
            names.append(f"column {at + 1}")
    return [f"{label}: {some(names, 32)}."] if names else []


def role_of(part: str) -> str:
    """Return the role in one part of the argument `columns`: x for both `x=east` and `x`."""
    return part.partition("=")[0].strip().lower()


def needing(kind: str, missing: Sequence[str]) -> str:
    """Return the message that a `kind` of table needs the `missing` columns, with advice."""
    names = option("columns", dict.fromkeys(missing, "NAME"))
    return f"{kind} also need {' and '.join(missing)}; give {names}"


def _fits_rows(line: Table) -> bool:
    """Return whether the first row under a header can be read, and has more than one cell."""
    return any(any(cells[1:]) for cells in line.first_rows(1))
