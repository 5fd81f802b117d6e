"""How the package's kernels are compiled.

Kernels work on arrays handed in and allocate none. That lets us switch off numba's reference
counting, which would cost more than the arithmetic each time the state is passed on.

Without numba the same functions run as plain Python, and far more slowly. So they do in the copy of
this package that a gate loads under another name, since an app must never wait for a compiler.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeAlias, TypeVar, cast

from .interpreted import interpreted

_COMPILED = "queuetune.estimator."
_plain_package: str | None = None

numba: Any = None
if __name__.startswith(_COMPILED):
    with suppress(ImportError):
        numba = import_module("numba")

# One element of a structured array. Inside a kernel its fields read as attributes.
Record: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function, is_hot: bool = False) -> Function:
    """Compile a function for calls from Python, and keep the result on disk."""
    if numba is None:
        return cast(Function, interpreted(function, is_hot))
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder for the cache is writable: compile at every start.
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))
    # Before it loads a kernel, numba imports all of its compiler, which takes half a second. Ours
    # need none of that. Should these private names go, they will only load more slowly.
    cache = getattr(compiled, "_cache", None)
    if cache is not None and hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if package := _plain_package:
            if not function.__module__.startswith(_COMPILED):  # The copy does not have it.
                return interpreted(function, is_hot)(*arguments)
            module = import_module(f"{package}.{function.__module__.removeprefix(_COMPILED)}")
            return getattr(module, function.__name__)(*arguments)
        return compiled(*arguments)

    vars(call)["compiled"] = compiled
    return cast(Function, call)


def stand_in(package: str | None) -> None:
    """Call the kernels of that copy of this package instead of ours, until this is given None."""
    global _plain_package
    _plain_package = package


def hot_kernel(function: Function) -> Function:
    """A kernel that uses a few records many times over. As plain Python, it gets copies of them."""
    return kernel(function, is_hot=True)


def inline(function: Function) -> Function:
    """Compile a function that only kernels may call. It becomes part of each of them."""
    if numba is None:
        return function
    compile_it = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(Function, compile_it(function))


def inline_or(plain: Function) -> Callable[[Function], Function]:
    """As `inline`, but where nothing is compiled, `plain` does the same more quickly."""
    return inline if numba else lambda _: plain
