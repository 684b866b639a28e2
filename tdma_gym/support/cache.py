"""Compiled kernels on disk. An entry is whole and current, or else it is not used.

Numba's own cache trusts its files, and notices a change in a kernel's own source file only. So
Numba reads and writes a scratch folder, which is kept between runs as one *entry* for each kernel
and signature: a checksum, then the folder as a zip. Its name covers all that went into the code.
"""

import enum
import functools
import hashlib
import inspect
import io
import os
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted

from tdma_gym.errors import InputError
from tdma_gym.support.paths import write_atomically

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}  # versions stand for these

# The functions that Numba compiles from their own code. It has been taught any other separately.
COMPILED_AS_WRITTEN: set[Callable[..., Any]] = set()


def keep_on_disk(kernel: Any) -> None:
    """Have a jitted function look in the cache before it compiles, and store what it compiles."""
    compile_now = kernel.compile

    def load_or_compile(signature: Any) -> Any:
        """Return the kernel compiled for `signature`, from the disk cache if it is there.

        What has to be compiled is stored in the cache. Errors of the disk are ignored.
        """
        folder = cache_folder()
        with global_compiler_lock:
            if folder is not None and signature not in kernel.overloads:
                with _despite_the_disk():
                    _through_cache(kernel, compile_now, signature, folder)
            with _despite_the_disk():  # Numba keeps a compiled kernel that it fails to write
                compile_now(signature)
            return compile_now(signature)

    kernel.compile = load_or_compile


@functools.cache
def cache_folder() -> Path | None:
    """Return the folder for compiled kernels, or None if no private, writable one can be had.

    It is the first that will do within Numba's cache, the user's cache and the temporary folder.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    for folder in _possible_folders(user):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            # The cache holds machine code, so it must not be a folder that someone else made.
            if user is None or folder.lstat().st_uid == user:
                return folder.absolute()
    return None


def _possible_folders(user: int | None) -> Iterator[Path]:
    """Yield the folders that might hold the cache, best first. `user` is the user's id."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (numba.config.CACHE_DIR, home_cache):
        if parent and not parent.startswith("~"):
            yield Path(parent, "tdma-gym")
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"tdma-gym-{user}")


@contextmanager
def _despite_the_disk() -> Iterator[None]:
    """Leave the block quietly if the system reports an error, since the cache is optional."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # not the system's: a signal handler's TimeoutError, say
            raise


def _through_cache(
    kernel: Any, compile_now: Callable[[Any], Any], signature: Any, folder: Path
) -> None:
    """Load a kernel for one signature from its cache file in `folder`, or compile and store it.

    That file is unpacked into a scratch folder, which Numba is given as its own cache. If Numba
    will not use that folder, nothing is compiled here. Any index files that Numba has for the
    kernel elsewhere are then deleted, as they are unchecked.
    """
    entry = folder / f"{kernel.py_func.__name__}-{_key(kernel, signature)}.kernel"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it may be deleted at any time
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=folder) as scratch:
        # Numba reads this setting when caching is enabled; other packages keep their own.
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, scratch
        try:
            kernel.enable_caching()
        except RuntimeError:  # Numba found nowhere to write
            return
        finally:
            numba.config.CACHE_DIR = theirs
        files = Path(kernel.stats.cache_path)
        if not files.is_relative_to(scratch):  # Numba fell back on a folder of its own
            for unchecked in files.glob(f"*.{kernel.py_func.__name__}-*.nbi"):
                unchecked.unlink()
            return
        for name, content in _read_entry(entry).items():
            (files / name).write_bytes(content)
        misses = kernel.stats.cache_misses.total()
        compile_now(signature)
        if kernel.stats.cache_misses.total() > misses:
            _write_entry(entry, files)


def _read_entry(entry: Path) -> dict[str, bytes]:
    """Return the files zipped in the cache file `entry`, by name: none if missing or damaged."""
    with _despite_the_disk():
        content = entry.read_bytes()
        if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
            with zipfile.ZipFile(io.BytesIO(content[_CHECKSUM_BYTES:])) as archive:
                return {name: archive.read(name) for name in archive.namelist()}
    return {}


def _write_entry(entry: Path, files: Path) -> None:
    """Write the cache file `entry`: a checksum, then a zip of the folder `files`.

    A failure to write it is ignored.
    """
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", strict_timestamps=False) as archive:
        for file in files.iterdir():
            archive.write(file, file.name)
    with suppress(InputError):  # which is how it reports a disk that fails
        write_atomically(entry, hashlib.sha256(packed.getvalue()).digest() + packed.getvalue())


def _key(kernel: Any, signature: Any) -> str:
    """Return a hash of all that goes into a kernel's machine code, to name its cache file."""
    # With its file, since Numba drops what it compiled from another version of that.
    digest = hashlib.sha256(Path(inspect.getfile(kernel.py_func)).read_bytes())
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    tools = (*versions, numba.config.BOUNDSCHECK)
    for part in _ingredients((tools, kernel, signature), seen=set()):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()[:24]


def _ingredients(value: Any, seen: set[Any]) -> Iterator[str]:
    """Yield texts that identify a value, with the code, constants and types reached from it.

    `seen` holds the functions and modules that were already described. Those that are described
    here are added to it.
    """
    if is_jitted(value):
        yield repr(sorted(value.targetoptions.items()))
        yield from _code_of(value.py_func, seen)
    elif inspect.isfunction(value):
        yield from _code_of(value, seen)
        if value not in COMPILED_AS_WRITTEN:
            yield from _module_of(value, seen)
    elif inspect.isfunction(getattr(value, "__wrapped__", None)):  # an intrinsic, or a ufunc
        yield from _ingredients(value.__wrapped__, seen)
    elif isinstance(value, enum.EnumMeta):
        yield repr(value.__members__)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames))
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, numba.types.BaseTuple):
        yield repr((str(value), getattr(value, "fields", None)))
        yield from _ingredients(tuple(value), seen)
    elif isinstance(value, type) and issubclass(value, tuple):
        fields = inspect.signature(value).parameters.values()
        yield repr((value, [(field.name, field.default) for field in fields]))
    elif isinstance(value, tuple):
        yield f"{type(value)}{len(value)}"
        for part in value:
            yield from _ingredients(part, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield repr(value)


def _code_of(function: Any, seen: set[Any]) -> Iterator[str]:
    """Yield texts that identify a function: its name, its code, and the values that it uses.

    A function of Python, NumPy or Numba, or one already in `seen`, gives only its name. Any other
    is added to `seen`.
    """
    yield f"{function.__module__}.{function.__qualname__}"
    if function not in seen and not _is_library(function.__module__):
        seen.add(function)
        parts = (function.__code__, function.__defaults__, _named_by(function))
        yield from _ingredients(parts, seen)


def _module_of(value: Any, seen: set[Any]) -> Iterator[str]:
    """Yield checksums and numeric constants of a value's module, and of those that it uses.

    This is for a function that Numba was taught separately, whose instructions are somewhere there.
    Modules of Python, NumPy and Numba, and those in `seen`, are skipped. The others are added to
    `seen`.
    """
    module = inspect.getmodule(value)
    if module is None or module in seen or _is_library(module.__name__):
        return
    seen.add(module)
    with suppress(TypeError, OSError):  # it has no file
        yield hashlib.sha256(Path(inspect.getfile(module)).read_bytes()).hexdigest()
    for part in list(vars(module).values()):
        if isinstance(part, int | float):
            yield repr(part)
        elif callable(part) or isinstance(part, ModuleType):
            yield from _module_of(part, seen)


def _is_library(module: str | None) -> bool:
    """Return whether a module belongs to Python, NumPy or Numba, whose versions identify it."""
    return str(module).partition(".")[0] in _LIBRARIES


def _named_by(function: Any) -> tuple[Any, ...]:
    """Return the values that a function takes from its closure, its globals or their modules."""
    names = sorted(_names_in(function.__code__))
    found = [cell.cell_contents for cell in function.__closure__ or ()]
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    opened = set()
    for value in found:  # grows, as modules hold modules
        if isinstance(value, ModuleType) and value not in opened:
            opened.add(value)
            if not _is_library(value.__name__):
                found += [vars(value)[name] for name in names if name in vars(value)]
    return tuple(found)


def _names_in(code: CodeType) -> set[str]:
    """Return the global and attribute names that some code uses, nested code included."""
    inner = [_names_in(const) for const in code.co_consts if isinstance(const, CodeType)]
    return set(code.co_names).union(*inner)
