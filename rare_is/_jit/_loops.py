"""Compiles the library's own loops with numba, and keeps them on disk where it can."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from rare_is._jit._vectors import N_POINTERS


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` when first called. It releases the GIL."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


#: For loops that allocate nothing. Counting references to their arrays would treble their time.
compiled_in_place = functools.partial(compiled, _nrt=False)


def _typed_call(context: Any, address: Any, a: Any, b: Any, c: Any, d: Any, e: Any, n: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.IntType(32), [pointer] * N_POINTERS + [ir.IntType(64)])
        arrays = [
            builder.inttoptr(value, pointer)
            if isinstance(given, numba.types.Integer)
            else builder.bitcast(context.make_array(given)(context, builder, value).data, pointer)
            for given, value in zip(signature.args[1:-1], args[1:-1], strict=True)
        ]
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*arrays, args[-1]])

    return numba.int32(numba.int64, a, b, c, d, e, numba.int64), emit


#: Calls a `Program` from a compiled loop: its address, five arrays or their addresses, and lanes.
call_program: Any = intrinsic(_typed_call)
