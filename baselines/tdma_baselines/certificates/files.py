"""The safetensors files in which certificates are stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format, parse_json
from tdma_gym.support.paths import FilePath, naming, write_atomically

# Version 2 adds the keys of a bound on traffic. A frame's certificate is the same in both.
CERTIFICATE = Format("tdma-gym-certificate", 2)
CERTIFICATE_SUFFIX = ".safetensors"
PAIRS = "pairs"  # the `kind` of a certificate whose prices are on pairs of senders


def write_tensors(
    path: FilePath, kind: Format, about: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Write named arrays to a safetensors file, replacing any that is at `path`.

    Its metadata gets `about` as JSON, marked with the format `kind`.
    """
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(arrays, {"about": kind.dumps(about)}))


def format_name_of(path: FilePath) -> str | None:
    """Return the format that a safetensors file names, or None if it is not one of ours."""
    try:
        with safe_open(path, framework="numpy") as file:
            return parse_json((file.metadata() or {})["about"])["format"]
    except (OSError, SafetensorError, InputError, KeyError, TypeError):
        return None  # whoever opens the file will say what is wrong with it


@contextmanager
def opening_tensors(
    path: FilePath, kind: Format
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Open a file that `write_tensors` wrote, and give its JSON metadata and its arrays by name.

    Raises `InputError`, naming the path, if the file is damaged or not of the format `kind`.
    """
    with naming(path):
        with open(path, "rb"):  # for the system's own words on a missing file or a folder
            pass
        try:
            with safe_open(path, framework="numpy") as file:
                document = parse_json((file.metadata() or {}).get("about", "{}"))
                names = file.keys()
                arrays = {name: file.get_tensor(name) for name in names}
        except (SafetensorError, TypeError, AttributeError) as error:
            raise InputError(f"not a {kind.name} file, or damaged ({error})") from None
        with kind.opening(document) as about:
            yield about, arrays
