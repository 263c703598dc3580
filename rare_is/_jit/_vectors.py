"""Writes LLVM IR on SIMD vectors through Python operators, and compiles it.

The vectors are explicit, so speed does not hang on an auto-vectoriser, and LLVM splits them
to fit whichever CPU this is.
"""

import contextlib
import ctypes
import functools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from rare_is._util._locks import Lock

BITS = {"float": 32, "double": 64, "i32": 32, "i64": 64, "i1": 1}
ARRAY_TYPES = {"float": np.float32, "double": np.float64, "i32": np.int32, "i64": np.int64}
KINDS = {np.dtype(dtype): kind for kind, dtype in ARRAY_TYPES.items()}
#: Every compiled function is `i32 f(ptr a0, ..., ptr a4, i64 count)`.
N_POINTERS = 5
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * N_POINTERS, ctypes.c_int64)
ATTRIBUTES = 'nounwind "min-legal-vector-width"="512"'


@functools.cache
def spare_vectors() -> int:
    """Return how many running sums of 512 bits this CPU can keep in its registers."""
    return 16 if llvm.get_host_cpu_features().get("avx512f") else 4


class Builder:
    """One function: a loop over `count` lanes, `width` at a time, with `%i` the first lane."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.definitions: dict[str, None] = {}
        #: Lets a product fuse with the sum that takes it.
        self.contract = True
        self._before: list[str] = []
        self._count = 0

    def emit(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def vector(self, kind: str, instruction: str) -> "Vector":
        return Vector(self, kind, self.emit(instruction))

    def type(self, kind: str) -> str:
        return f"<{self.width} x {kind}>"

    def constant(self, kind: str, value: float) -> "Vector":
        if kind[0] == "i":
            half = 2 ** (BITS[kind] - 1)
            text = str((int(value) + half) % (2 * half) - half)
        else:
            with np.errstate(over="ignore"):
                rounded = float(np.float32(value)) if kind == "float" else value
            text = "0x" + struct.pack(">d", rounded).hex()
        return Vector(self, kind, f"splat ({kind} {text})")

    def pointer(self, base: str, kind: str, offset: int | str) -> str:
        return self.emit(f"getelementptr {kind}, ptr {base}, i64 {offset}")

    def load(self, base: str, kind: str, offset: int | str) -> "Vector":
        return self.vector(
            kind, f"load {self.type(kind)}, ptr {self.pointer(base, kind, offset)}, align 4"
        )

    def broadcast(self, base: str, kind: str, offset: int) -> "Vector":
        return self.splat(kind, self.emit(f"load {kind}, ptr {self.pointer(base, kind, offset)}"))

    def splat(self, kind: str, scalar: str) -> "Vector":
        first = self.vector(kind, f"insertelement {self.type(kind)} poison, {kind} {scalar}, i32 0")
        return first.shuffle(first, [0] * self.width)

    def store(self, value: "Vector", base: str, offset: int | str) -> None:
        # "volatile" keeps LLVM from using masked stores, which are very slow on some CPUs.
        address = self.pointer(base, value.kind, offset)
        self.lines.append(f"store volatile {value}, ptr {address}, align 4")

    def scratch(self, kind: str, n_vectors: int) -> str:
        """Reserve stack space for the whole call."""
        self._count += 1
        self._before.insert(0, f"%v{self._count} = alloca {self.type(kind)}, i32 {n_vectors}")
        return f"%v{self._count}"

    def any(self, mask: "Vector") -> str:
        bits = self.emit(f"bitcast {mask} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {bits}, 0")

    @contextlib.contextmanager
    def seldom(self, condition: str) -> Iterator[str]:
        """Run the lines emitted inside only if `condition`. Yields the stem of the labels."""
        self._count += 1
        stem = f"b{self._count}"
        self.definitions['!0 = !{!"branch_weights", i32 1, i32 100000}'] = None
        self.lines += [f"br label %{stem}.test", f"{stem}.test:"]
        self.lines += [f"br i1 {condition}, label %{stem}.in, label %{stem}.out, !prof !0"]
        self.lines += [f"{stem}.in:"]
        yield stem
        self.lines += [f"br label %{stem}.out", f"{stem}.out:"]

    def mended(self, usual: "Vector", mask: "Vector", slow: Callable[[], "Vector"]) -> "Vector":
        """Return `slow()` in the lanes of `mask`, computing it only if there are any."""
        with self.seldom(self.any(mask)) as stem:
            rare = mask.where(slow(), usual)
        sources = f"[{usual.name}, %{stem}.test], [{rare.name}, %{stem}.in]"
        return self.vector(usual.kind, f"phi {self.type(usual.kind)} {sources}")

    def in_use(self) -> "Vector":
        """Return the mask of the lanes below `count`. The others hold anything."""
        left = self.emit(f"trunc i64 {self.emit('sub i64 %count, %i')} to i32")
        lanes = ", ".join(f"i32 {lane}" for lane in range(self.width))
        return Vector(self, "i32", f"<{lanes}>") < self.splat("i32", left)

    def start_loop(self) -> None:
        """End the part that runs once."""
        self._before, self.lines = self._before + self.lines, []

    def finish(self, flag: "Vector | None" = None) -> str:
        """Return the module. Its function returns whether `flag` was set in any lane."""
        raised = "false" if flag is None else self.any(flag)
        pointers = ", ".join(f"ptr %a{k}" for k in range(N_POINTERS))
        return "\n".join(
            [
                *self.definitions,
                f"define i32 @run({pointers}, i64 %count) {ATTRIBUTES} {{",
                "entry:",
                *self._before,
                "br label %start",
                "start:",
                "br label %loop",
                "loop:",
                "%i = phi i64 [0, %start], [%next, %end]",
                "%seen = phi i1 [false, %start], [%any, %end]",
                *self.lines,
                "br label %end",
                "end:",
                f"%any = or i1 %seen, {raised}",
                f"%next = add i64 %i, {self.width}",
                "%more = icmp slt i64 %next, %count",
                "br i1 %more, label %loop, label %done",
                "done:",
                "%result = zext i1 %any to i32",
                "ret i32 %result",
                "}",
            ]
        )


def _operator(on_floats: str, on_ints: str, swap: bool = False) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: Any) -> "Vector":
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        instruction = on_ints if self.kind[0] == "i" else on_floats
        if self.builder.contract and instruction in ("fadd", "fsub", "fmul"):
            instruction += " contract"
        kind = "i1" if "cmp" in instruction else self.kind
        return self.builder.vector(kind, f"{instruction} {a}, {b.name}")

    return method


class Vector:
    """An LLVM vector value. Comparisons are false where an operand is NaN."""

    def __init__(self, builder: Builder, kind: str, name: str) -> None:
        self.builder, self.kind, self.name = builder, kind, name

    def __str__(self) -> str:
        return f"{self.builder.type(self.kind)} {self.name}"

    def like(self, value: Any) -> "Vector":
        return value if isinstance(value, Vector) else self.builder.constant(self.kind, value)

    def to(self, kind: str) -> "Vector":
        """Convert the value; a number becomes a mask where it is not zero."""
        if kind == self.kind:
            return self
        if kind == "i1":
            return ~self.equals(0)
        if self.kind == "i1":
            return self.where(self.builder.constant(kind, 1), 0)
        if (kind[0] == "i") != (self.kind[0] == "i"):
            instruction = "fptosi" if kind[0] == "i" else "sitofp"
        elif BITS[kind] > BITS[self.kind]:
            instruction = "sext" if kind[0] == "i" else "fpext"
        else:
            instruction = "trunc" if kind[0] == "i" else "fptrunc"
        return self.builder.vector(kind, f"{instruction} {self} to {self.builder.type(kind)}")

    def bits(self) -> "Vector":
        """Reinterpret floats as integers, or the other way."""
        kind = {"float": "i32", "double": "i64", "i32": "float", "i64": "double"}[self.kind]
        return self.builder.vector(kind, f"bitcast {self} to {self.builder.type(kind)}")

    def where(self, if_true: Any, if_false: Any) -> "Vector":
        model = if_true if isinstance(if_true, Vector) else if_false
        choices = f"{model.like(if_true)}, {model.like(if_false)}"
        return self.builder.vector(model.kind, f"select {self}, {choices}")

    # Like torch.clamp, these two pass a NaN in `self` on. Each is one instruction.
    def at_least(self, other: Any) -> "Vector":
        return (self < other).where(other, self)

    def at_most(self, other: Any) -> "Vector":
        return (self > other).where(other, self)

    def shuffle(self, other: "Vector", lanes: list[int]) -> "Vector":
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.builder.vector(self.kind, f"shufflevector {self}, {other}, {mask}")

    def intrinsic(self, name: str, *others: Any) -> "Vector":
        builder, kind = self.builder, self.builder.type(self.kind)
        args = [self, *map(self.like, others)]
        letter = "i" if self.kind[0] == "i" else "f"
        symbol = f"@llvm.{name}.v{builder.width}{letter}{BITS[self.kind]}"
        builder.definitions[f"declare {kind} {symbol}({', '.join([kind] * len(args))})"] = None
        return builder.vector(self.kind, f"call {kind} {symbol}({', '.join(map(str, args))})")

    def __abs__(self) -> "Vector":
        return self.intrinsic("smax", -self) if self.kind[0] == "i" else self.intrinsic("fabs")

    def __neg__(self) -> "Vector":
        return 0 - self if self.kind[0] == "i" else self.builder.vector(self.kind, f"fneg {self}")

    def __invert__(self) -> "Vector":
        return self ^ -1

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = (_operator("fsub", "sub", swap) for swap in (False, True))
    __truediv__, __rtruediv__ = (_operator("fdiv", "sdiv", swap) for swap in (False, True))
    __lt__, __gt__ = (_operator("fcmp olt", "icmp slt", swap) for swap in (False, True))
    __le__, __ge__ = (_operator("fcmp ole", "icmp sle", swap) for swap in (False, True))
    equals = _operator("fcmp oeq", "icmp eq")
    __and__, __or__, __xor__ = (_operator("", name) for name in ("and", "or", "xor"))
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    signed_shift = _operator("", "ashr")
    unordered = _operator("fcmp uno", "")


class MachineCode:
    """A compiled module. `address` is valid for as long as this object lives."""

    def __init__(self, source: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=llvm.get_host_cpu_features().flatten(),
            opt=2,
            jit=True,
        )
        self._context = llvm.create_context()
        module = llvm.parse_assembly(source, self._context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("run")

    def __call__(self, arrays: Sequence[np.ndarray], count: int) -> None:
        """Run it from Python, without the GIL. Pointers beyond `arrays` are null."""
        pointers = [array.ctypes.data for array in arrays] + [0] * (N_POINTERS - len(arrays))
        _SIGNATURE(self.address)(*pointers, count)

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # before its context goes


_LOCK = Lock(finish_first=True)  # LLVM has locks of its own
_cached = functools.lru_cache(maxsize=256)(MachineCode)


def compile_module(source: str) -> MachineCode:
    """Compile IR from `Builder.finish`, or return the code already made from the same text."""
    with _LOCK:
        return _cached(source)
