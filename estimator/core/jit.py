"""How the package's kernels are compiled.

Kernels work on arrays handed in and allocate none. That lets us switch off numba's reference
counting, which would cost more than the arithmetic each time the state is passed on.

numba is imported when a kernel is first called. Within `uncompiled`, and where numba is missing,
the same functions run as plain Python, and far more slowly. A gate runs them so, since an app must
never wait for a compiler.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeAlias, TypeVar, cast

from .interpreted import interpreted

# One element of a structured array. Inside a kernel its fields read as attributes.
Record: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_is_uncompiled = ContextVar("is_uncompiled", default=False)
compiling_elsewhere = threading.Event()  # While it is set, no thread calls a compiled kernel.

# Functions that numba has yet to hear of: each as Python calls it, and as it is compiled.
_inlined: list[tuple[Callable[..., object], Callable[..., object]]] = []
_registering = threading.Lock()


@contextmanager
def uncompiled() -> Iterator[None]:
    """The kernels that this thread calls meanwhile run as plain Python. Also a decorator."""
    token = _is_uncompiled.set(True)
    try:
        yield
    finally:
        _is_uncompiled.reset(token)


def compiler() -> Any:
    """numba, once it knows every `inline` function defined so far. None if it is missing."""
    try:
        numba = import_module("numba")
    except ImportError:
        return None
    options = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    with _registering:
        while _inlined:
            plain, function = _inlined.pop()
            numba.extending.overload(plain, options, strict=False)(_giving(function))
    return numba


def _giving(function: Function) -> Callable[..., Function]:
    return lambda *arguments, **keywords: function


@functools.cache
def compiled(function: Callable[..., object]) -> Any:
    """numba's dispatcher for a kernel, which keeps its code on disk. None without numba."""
    if (numba := compiler()) is None:
        return None
    source = vars(function)["__wrapped__"]
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(source)
    except RuntimeError:  # No folder for the cache is writable: compile at every start.
        return numba.njit(nogil=True, **_OPTIONS)(source)
    # Before it loads a kernel, numba imports all of its compiler, which takes half a second. Ours
    # need none of that. Should these private names go, they will only load more slowly.
    cache = getattr(dispatcher, "_cache", None)
    if cache is not None and hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload
    return dispatcher


def kernel(function: Function, is_hot: bool = False) -> Function:
    """Compile a function for calls from Python, at the first of them."""
    plain = interpreted(function, is_hot)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _is_uncompiled.get() or compiling_elsewhere.is_set():
            return plain(*arguments)
        return (compiled(call) or plain)(*arguments)

    return cast(Function, call)


def hot_kernel(function: Function) -> Function:
    """A kernel that uses a few records many times over. As plain Python, it gets copies of them."""
    return kernel(function, is_hot=True)


def inline(function: Function) -> Function:
    """A function that only kernels may call. It becomes part of each of them."""
    return inline_or(function)(function)


def inline_or(plain: Function) -> Callable[[Function], Function]:
    """As `inline`, but where nothing is compiled, `plain` does the same more quickly."""

    def register(function: Function) -> Function:
        _inlined.append((plain, function))
        return plain

    return register
