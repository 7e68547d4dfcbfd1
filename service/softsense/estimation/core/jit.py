"""numba's compiler, with a cache on disk that notices every change to what is compiled in.

numba checks only the file that defines a function, and not the helpers and constants that it takes
from other files. So here a function's cache files are named after a digest of its module and of
all that this imports from its own package, directly or not. After an upgrade or an edit, the old
files are never opened. That matters too, since they may name types that no longer exist.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^ *(?:from ([\w.]+) import (\([^)]*|.*)|import ([\w.]+))", re.MULTILINE)
_BARE: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def jit(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit` with these options, cached."""

    def decorate(function: _Function) -> _Function:
        path, module = Path(function.__code__.co_filename), function.__module__
        digest = _digest(path.parents[module.count(".")], module)
        function.__qualname__ += f"_{digest}"  # numba names the files after it
        compiled = njit(cache=True, **options)(function)
        if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
            _remove_outdated(compiled.stats.cache_path, path.stem, digest)
        return cast(_Function, compiled)

    return decorate


def inline_kernel(function: _Function) -> _Function:
    """Compile it into its callers, with no allocation and no counting of references."""
    return cast(_Function, njit(function, forceinline=True, error_model="numpy", **_BARE))


def noinline_kernel(function: _Function) -> _Function:
    """Likewise, but as a call: for what a loop seldom does."""
    return cast(_Function, njit(function, error_model="numpy", **_BARE))


@cache
def _digest(root: Path, module: str) -> str:
    sources, waiting = dict[str, bytes](), [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imports = _read(root, name)
            waiting += imports
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


@cache  # so a file that is replaced while the process runs counts as it was when it was loaded
def _read(root: Path, module: str) -> tuple[bytes, list[str]]:
    """A module's digest, and the names in its package that it imports. Not all are modules."""
    stem, package = root.joinpath(*module.split(".")), module.partition(".")[0]
    files = [file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]
    if not files:
        return b"", []
    source, imports = files[0].read_bytes(), []
    for origin, names, whole in _IMPORT.findall(source):
        if (origin or whole).decode().partition(".")[0] == package:
            imports += [origin or whole, *(origin + b"." + n for n in re.findall(rb"\w+", names))]
    return hashlib.sha256(source).digest(), [name.decode() for name in imports]


@cache
def _remove_outdated(folder: str, module: str, digest: str) -> None:
    for file in Path(folder).glob(f"{module}.*.nb[ic]"):
        if digest not in file.name:
            with suppress(OSError):
                file.unlink()
