"""For a file that cannot be read: what was found, what is missing, and which option helps."""

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import NEEDED, DeploymentColumns
from tdma_gym.files.deployments.links.matrices import has_rssi_corner
from tdma_gym.files.tables.roles import needing
from tdma_gym.files.tables.table import Table, possible_tables
from tdma_gym.files.tables.wording import beginning
from tdma_gym.support.caller import option

_NEEDS = "positions need x, y or lat, lon; links need src, dst, rssi"


def not_understood(text: str, columns: DeploymentColumns) -> InputError:
    """Describe the line that comes nearest to being a header."""
    for line in possible_tables(text):
        if line.delimiter == " " and has_rssi_corner(line) and not columns.named:
            try:
                next(line.rows(), None)
            except InputError as error:
                return error
    if header := columns.likeliest_header(text):
        return lacking(header, columns)
    in_order = option("columns", ["id", "x", "y"])
    return InputError(
        f"no header found in the first rows, which begin {beginning(text)!r}: {_NEEDS}; a matrix "
        f"needs rssi in its corner; {in_order} says what columns with no header are"
    )


def lacking(table: Table, columns: DeploymentColumns) -> InputError:
    roles = columns.roles_in(table).keys()
    choices = [(kind, needed) for kind, sets in NEEDED.items() for needed in sets]
    kind, needed = max(choices, key=lambda choice: len(roles & set(choice[1])) / len(choice[1]))
    missing = [role for role in needed if role not in roles]
    if not missing:
        mixed = f"{option('columns')} mixes the roles of positions with those of links"
        cause = mixed if columns.named else "no numbers right under them"
    elif len(missing) == len(needed):
        by_name = option("columns", {"x": "NAME", "y": "NAME"})
        cause = f"{_NEEDS}; say which they are, as in {by_name}"
    else:
        cause = needing(kind, missing)
    if "dst" in missing:
        sinks = option("sinks", python='sinks=["ID"]')
        cause += f". The log of one receiver needs no dst: name that receiver with {sinks}"
    return columns.refusal(table, cause)
