"""The product of vectors with a matrix of weights, as a loop."""

from collections.abc import Callable

import numpy as np

from rare_is._jit._vectors import ATTRIBUTES, BITS, Builder, Vector, spare_vectors


def multiply(inputs: list[Vector], matrix: np.ndarray, place: Callable[[np.ndarray], str]) -> str:
    """Return where the outputs lie. `place` stores nodes, and returns where they lie."""
    builder, kind = inputs[0].builder, inputs[0].kind
    # As many outputs are summed side by side as the registers hold.
    most = spare_vectors() * 512 // max(builder.width * BITS[kind], 512)
    n_panels = -(-matrix.shape[1] // most)
    size = -(-matrix.shape[1] // n_panels)
    padded = np.pad(matrix, [(0, 0), (0, n_panels * size - matrix.shape[1])])
    weights = place(padded.reshape(len(matrix), n_panels, size).transpose(1, 0, 2))
    source, target = builder.scratch(kind, len(inputs)), builder.scratch(kind, padded.shape[1])
    for row, value in enumerate(inputs):
        builder.store(value, source, row * builder.width)
    builder.definitions[_dense_source(builder.width, kind, size)] = None
    builder.lines.append(
        f"call void @dense.{kind}{size}(ptr {source}, ptr {target}, ptr {weights}, "
        f"i64 {len(inputs)}, i64 {n_panels})"
    )
    return target


def _dense_source(width: int, kind: str, size: int) -> str:
    """Return IR that multiplies `n_in` vectors by weights of shape (panels, n_in, size)."""
    body = Builder(width)
    vector = body.type(kind)
    x = body.load(body.emit(f"getelementptr {vector}, ptr %in, i64 %k"), kind, 0)
    sums = [Vector(body, kind, f"%sum{j}") + body.broadcast("%w", kind, j) * x for j in range(size)]
    inner, body.lines = body.lines, []
    out = body.emit(f"getelementptr [{size} x {vector}], ptr %out, i64 %panel")
    for j, total in enumerate(sums):
        body.store(total, out, j * width)
    return "\n".join(
        [
            f"define internal void @dense.{kind}{size}(ptr %in, ptr %out, ptr %weights, "
            f"i64 %n_in, i64 %panels) {ATTRIBUTES} {{",
            "entry:",
            "br label %outer",
            "outer:",
            "%panel = phi i64 [0, %entry], [%next_panel, %write]",
            "%first = phi ptr [%weights, %entry], [%next_w, %write]",
            "br label %inner",
            "inner:",
            "%k = phi i64 [0, %outer], [%next_k, %inner]",
            "%w = phi ptr [%first, %outer], [%next_w, %inner]",
            *(
                f"%sum{j} = phi {vector} [zeroinitializer, %outer], [{total.name}, %inner]"
                for j, total in enumerate(sums)
            ),
            *inner,
            f"%next_w = getelementptr {kind}, ptr %w, i64 {size}",
            "%next_k = add i64 %k, 1",
            "%more_k = icmp slt i64 %next_k, %n_in",
            "br i1 %more_k, label %inner, label %write",
            "write:",
            *body.lines,
            "%next_panel = add i64 %panel, 1",
            "%more_panels = icmp slt i64 %next_panel, %panels",
            "br i1 %more_panels, label %outer, label %done",
            "done:",
            "ret void",
            "}",
        ]
    )
