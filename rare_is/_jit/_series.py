"""The two ways to evaluate a function on a vector: a polynomial, or a call for each lane."""

from collections.abc import Callable, Sequence

from rare_is._jit._vectors import Vector


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Return `sum(c[k] * x ** k)`."""
    # Estrin's scheme: the CPU overlaps its short chains, where Horner's one chain would stall it.
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [high * x + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def from_c_library(name: str) -> Callable[..., Vector]:
    def function(*args: Vector) -> Vector:
        builder, doubles = args[0].builder, [arg.to("double") for arg in args]
        builder.definitions[f"declare double @{name}({', '.join(['double'] * len(args))})"] = None
        result = doubles[0]
        for lane in range(builder.width):
            scalars = [builder.emit(f"extractelement {arg}, i32 {lane}") for arg in doubles]
            value = builder.emit(
                f"call double @{name}({', '.join(f'double {s}' for s in scalars)})"
            )
            result = builder.vector("double", f"insertelement {result}, double {value}, i32 {lane}")
        return result.to(args[0].kind)

    return function
