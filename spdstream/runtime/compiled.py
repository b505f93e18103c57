"""How loops are compiled."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels fill arrays that are passed to them and never allocate, so reference counting (`_nrt`) is
# off: it costs an atomic operation per array per call. Without the GIL, requests are served meanwhile.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Cache(FunctionCache):
    """After an upgrade in place, a stale entry may name a class that has moved. numba itself would raise."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (ImportError, AttributeError):
            with suppress(OSError):
                self.flush()
            return None


def _compiled(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # no folder is writable, so compile at each start
        compiled._cache = _Cache(function)  # as `cache=True` would
    return compiled


def kernel(function: Function) -> Function:
    return _compiled(function)


def inlined(function: Function) -> Function:
    """Part of a kernel's inner loop. Python calls it uncompiled, which spares compiling a way in for that."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return _compiled(function, fastmath={"reassoc", "nsz", "nnan"})


@inlined
def nonnegative(index: int) -> int:
    """An index that is known not to be negative, so that each use need not count from the end."""
    return index & (2**48 - 1)


@intrinsic
def keep_scalar(context: Any) -> Any:
    """Keep the loop around this call from being vectorized, which slows a short loop over records."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return numba.void(), generate


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. A hint only: no index can make it fault."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        element = signature.args[0].dtype
        # A record may lie across two cache lines.
        for offset in (0, element.size - 1) if isinstance(element, numba.types.Record) else (0,):
            builder.call(function, [builder.gep(address, [word(offset)]), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


@intrinsic
def eight_bytes(context: Any, array: Any, index: Any) -> Any:
    """`array[index : index + 8]` as one little-endian integer. The caller checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        word = builder.load(address, align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return numba.int64(array, index), generate
