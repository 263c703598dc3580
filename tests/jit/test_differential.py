"""Random programs, of every operator and dtype that compiles, against torch."""

import math
import operator

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from rare_is._jit._graph import DTYPES
from rare_is._jit._replay import ReplayedFunction
from rare_is._jit._rules import MOVES, RULES

N, WIDTH = 64, 3
ROUND = [0, 1, -1, 2, -2, 3, 7, 49, 98, 127, 128, -128, 255, 256, 1000, 0.5, -0.5, 1.5, 2.5]
TENTHS = [0.1, 0.2, 0.3, -0.3, 0.6, 0.7, 0.1 * 3, 4.9, 1 / 3, 1 / 49, math.pi, -math.pi / 2]
EXTREME = [1e-310, 1e-40, 1e-20, 88.5, -100.0, 709.7, -740.0, 2**24 + 1, 2**31, -(2**31), 2**53]
EXTREME += [2**40 + 1, 1e17, 1e200, -1e300, math.inf, -math.inf, math.nan]
SCALARS = [True, 0, 1, -1, 2, 3, -7, 49, 0.0, 1.0, 0.1, 0.3, -0.5, 0.5, 1.5, 2.0, 49.0, math.inf]
RNG = np.random.default_rng(0)
TABLE, WIDE = torch.from_numpy(RNG.normal(size=(7, 5))), torch.from_numpy(RNG.normal(size=(3, 48)))
EDGES = torch.arange(-20, 20, dtype=torch.float64) * 0.1


def convert(dtype):
    def cast(a):  # C leaves a float beyond an integer's range undefined
        if a.is_floating_point() and not dtype.is_floating_point and dtype != torch.bool:
            limits = torch.iinfo(dtype)
            a = torch.where((a > limits.min / 2 - 1) & (a < limits.max / 2), a, 0)
        return a.to(dtype)

    return cast


def nonzero(b):
    """The sign of a zero is not kept, and an integer cannot be divided by one."""
    return torch.where(b == 0, torch.ones_like(b), b) if isinstance(b, torch.Tensor) else b or 3


def index(a, size, wrap=True):
    return convert(torch.int64)(a).clamp(-size * wrap, size - 1)


def in_place(name):
    return lambda a, b: getattr(a.clone(), name)(b)


def assigned(a, b):
    a = a.clone()
    a[:, 1:] = convert(a.dtype)(b[:, :2])
    a[a > 2] = 1
    a[:, [2, 0]] = a[:, :2].clone()
    return a.index_add(1, torch.tensor([1, 1, 0]), a)


def backward(function):
    def gradient(a, b):
        leaf = a.detach().requires_grad_()
        return torch.autograd.grad(function(leaf), leaf, b.to(a.dtype))[0]

    return gradient


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


def along(names):
    def reduction(name):
        def reduce(a):
            result = getattr(torch, name)(a, 1, keepdim=True)
            return (result if isinstance(result, torch.Tensor) else result[0]).expand(-1, WIDTH)

        return reduce

    return {name: reduction(name) for name in names.split()}


# Each takes and gives tensors (n, WIDTH). These are rounded once, and so are the same everywhere.
EXACT_UNARY = {
    **named(torch, "neg abs floor ceil trunc round sign sgn relu isnan isinf isfinite nan_to_num"),
    **named(torch, "logical_not bitwise_not square frac"),
    **{name: convert(dtype) for name, dtype in DTYPES.items()},
    **along("amax amin max min argmax argmin any all"),
    "position": lambda a: a.max(1, keepdim=True).indices + torch.arange(WIDTH),
    "decimals": lambda a: a.round(decimals=1),
    "moves": lambda a: torch.cat([a.flip(1), a.roll(1, 1).repeat(1, 2)], 1)[:, [0, 4, 8]],
    "padded": lambda a: functional.pad(a, (1, -1), value=1),
    "triangles": lambda a: torch.stack([a.diag_embed().triu(), a.diag_embed().tril()])[1, :, 1],
    "table": lambda a: TABLE[2][index(a, 5)],
    "matrix": lambda a: TABLE[index(a, 7), index(a.flip(1), 5)],
    "rows": lambda a: (TABLE * 9).long()[index(a[:, 0], 7)][:, 1:4],
    "columns": lambda a: (TABLE > 0)[:3, index(a[:, 0], 5)].T,
    "select": lambda a: TABLE.float().index_select(0, index(a[:, 0], 7, False))[:, :3],
    "bucketize": lambda a: torch.bucketize(a.double().contiguous(), EDGES[18:25], right=True),
    "searchsorted": lambda a: torch.searchsorted(EDGES, a.contiguous()),
    "filled": lambda a: torch.cat([a.clone().fill_(2)[:, :1], a.clone().zero_()[:, 1:]], 1),
}
# The second operand may be a number.
EXACT_BINARY = {
    **named(operator, "add sub mul lt le gt ge eq ne and_ or_ xor lshift rshift"),
    **named(torch, "rsub maximum minimum clamp_min clamp_max logical_and logical_or logical_xor"),
    **named(torch, "bitwise_left_shift bitwise_right_shift"),
    **{name: in_place(name) for name in ("add_", "mul_", "lt_", "bitwise_xor_")},
    "div": lambda a, b: a / nonzero(b),
    "scaled": lambda a, b: a * 0.1 + b,
    "by_zero": lambda a, b: a / abs(b),
    "floor_divide": lambda a, b: a // nonzero(b),
    "floor_mode": lambda a, b: torch.div(a, nonzero(b), rounding_mode="floor"),
    "trunc_mode": lambda a, b: torch.div(a, nonzero(b), rounding_mode="trunc"),
    # torch's vector code loses the remainder where the quotient overflows.
    "remainder": lambda a, b: torch.where((a / b).abs() < 1e30, a % nonzero(b), 0),
    "fmod": lambda a, b: torch.where((a / b).abs() < 1e30, a.fmod(nonzero(b)), 0),
    "where": lambda a, b: torch.where(a > b, b, a.flip(1)),
    "masked_fill": lambda a, b: a.masked_fill(a.flip(1) > 0, b),
    "clamp": lambda a, b: a.clamp(b, abs(b) + 1),
    "cat": lambda a, b: torch.cat([a[:, :1], b[:, 1:]], 1),
    "assigned": assigned,
    "out": lambda a, b: torch.mul(a, b, out=torch.empty(a.shape, dtype=torch.float32)),
    "gather": lambda a, b: a.gather(1, index(b, WIDTH, False)),
    "pick": lambda a, b: a[torch.arange(len(a))[:, None], index(b, WIDTH)],
    "scatter": lambda a, b: a.scatter(1, index(b[:, :1], WIDTH, False), a.flip(1)),
    "scatter_add": lambda a, b: a.scatter_add(1, index(b, WIDTH, False), a),
}
# These are good to a few units in the last place of their result.
ROUNDED_UNARY = {
    **named(torch, "sqrt rsqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan tanh"),
    **named(torch, "asin acos atan asinh acosh atanh erf erfc sigmoid"),
    **named(functional, "silu softplus elu leaky_relu"),
    # torch's vector code overflows early.
    "sinh": lambda a: a.clamp(-80, 80).sinh(),
    "cosh": lambda a: a.clamp(-80, 80).cosh(),
    "cumprod": lambda a: a.cumprod(1),
}
ROUNDED_BINARY = {
    **named(torch, "atan2 hypot pow"),
    "power_of": lambda a, b: torch.pow(b, a),
    "relu_backward": backward(torch.relu),
}
# These add terms, in any order, and so are good to the last place of the largest.
SUMMED_UNARY = {
    **along("sum prod mean logsumexp var std"),
    **named(torch, "lgamma"),
    "digamma": lambda a: torch.where((a - a.round()).abs() > 0.2, a, a.abs() + 1).digamma(),
    "gelu": functional.gelu,
    "cumsum": lambda a: a.cumsum(1),
    "softmax": lambda a: a.softmax(1),
    "log_softmax": lambda a: a.log_softmax(1),
    "norms": lambda a: torch.stack([a.norm(p, 1) for p in (1, 2, math.inf)], 1),
    "more_norms": lambda a: torch.stack([a.norm(p, 1) for p in (0, 3, -math.inf)], 1),
    "dense": lambda a: (a @ WIDE.to(a.dtype))[:, 20:23],
    "linear": lambda a: functional.linear(a, WIDE[:, :3].to(a.dtype), WIDE[0, :3].to(a.dtype)),
    "mv": lambda a: (a @ WIDE[0, :3].to(a.dtype))[:, None].expand(-1, WIDTH),
}
SUMMED_BINARY = {
    "alpha": lambda a, b: torch.add(a, b, alpha=3),
    "bmm": lambda a, b: torch.bmm(a[:, None], b.diag_embed() + 1)[:, 0],
    "tanh_backward": backward(torch.tanh),
    "sigmoid_backward": backward(torch.sigmoid),
    "slice_backward": backward(lambda a: torch.cat([a[:, :2], a[:, 0][:, None]], 1)),
    "diagonal_backward": backward(lambda a: (a[:, None] + a[:, :, None]).diagonal(0, 1, 2)),
}
UNARY = EXACT_UNARY | ROUNDED_UNARY | SUMMED_UNARY
ALL = UNARY | EXACT_BINARY | ROUNDED_BINARY | SUMMED_BINARY
EXACT, SUMMED = EXACT_UNARY | EXACT_BINARY, SUMMED_UNARY | SUMMED_BINARY
OBSERVERS = [
    *(lambda a: a > 0, lambda a: a.bool(), lambda a: a <= 1e-17, lambda a: a.floor() < 0),
    *(lambda a: a.sqrt().isnan(), lambda a: a.log().isinf(), lambda a: (1 / a).isinf()),
    *(lambda a: a % 1 > 0.5, lambda a: (a**1.7).isnan(), lambda a: a.sign() == 1),
]


def states(rng):
    """Return edge values, or finite ones of which the compiler assumes more."""
    pool = [TENTHS, TENTHS + ROUND, TENTHS + ROUND + EXTREME][rng.integers(3)]
    x = rng.choice(np.array(pool, dtype=float), (N, 2 * WIDTH))
    return torch.from_numpy(np.where(rng.random(x.shape) < 0.2, rng.normal(0, 4, x.shape), x))


def operands(values, step):
    return [values[key] if is_value else key for is_value, key in step[1:]]


def run(steps, x):
    values = list(x.split(WIDTH, 1))
    for step in steps:
        values.append(ALL[step[0]](*operands(values, step)))
    return values


def program(rng, x, names):
    """Return steps that torch accepts. Each is a name, and (is a value, its number or a scalar)."""
    values, steps = list(x.split(WIDTH, 1)), []
    for name in names:
        for _ in range(30):
            first, second = (int(len(values) * rng.random() ** 0.5) for _ in range(2))
            scalar = SCALARS[rng.integers(len(SCALARS))]
            other = (True, second) if rng.random() < 0.6 else (False, scalar)
            step = (name, (True, first), *([] if name in UNARY else [other]))
            try:
                values.append(ALL[name](*operands(values, step)))
            except (RuntimeError, TypeError, AttributeError):
                continue
            steps.append(step)
            break
    return steps


def check_each_step(compiled_all, seed, names=None):
    """Apply each operator in torch to the compiled values of its operands."""
    rng = np.random.default_rng(seed)
    x = states(rng)
    steps = program(rng, x, [*rng.permutation(list(DTYPES)), *(names or rng.choice(list(ALL), 25))])
    values = compiled_all(lambda x: run(steps, x), x)
    for step, found in zip(steps, values[2:], strict=True):
        given = operands(values, step)
        expected = ALL[step[0]](*given)
        assert found.dtype == expected.dtype
        good = found == expected
        if found.is_floating_point():
            limits, size = torch.finfo(found.dtype), expected.double().abs().nan_to_num(0, 0)
            largest = sum(torch.as_tensor(a).double().abs().expand(N, WIDTH).amax(1) for a in given)
            if step[0] in SUMMED:
                # torch's running mean is rounded, which a variance feels times the spread.
                size = size + (1 + largest[:, None]) * (1 + size.sqrt() * (step[0] == "var"))
                good |= ~(largest[:, None] < limits.max**0.25)
            if step[0] == "scaled":  # where nothing sees it, the product need not be rounded
                size = size + (0.1 * given[0].double()).abs().nan_to_num(0, 0)
            if step[0] in ("pow", "power_of", "more_norms"):  # a power goes through its logarithm
                size = size * (1 + size.log().abs().nan_to_num(0, 0))
            slack = 16 * limits.eps * size + (4 * limits.tiny if step[0] not in EXACT else 0)
            good |= (found - expected).abs() <= slack + 4 * limits.tiny * limits.eps
            good |= found.isnan() & expected.isnan()
        row = int(good.all(1).int().argmin())
        shown = [a[row] if isinstance(a, torch.Tensor) else a for a in given]
        assert good.all(), f"seed {seed}: {step[0]}{shown} is {expected[row]}, not {found[row]}"


def check_what_is_seen(compiled_all, seed):
    """Of a chain of exact operators, only what comparisons and roundings make comes out."""
    rng = np.random.default_rng(seed)
    x = states(rng)
    names = [*rng.choice(list(EXACT), rng.integers(8)), "float64"]
    steps = program(rng, x, [*names, *rng.choice(["add", "sub", "mul", "div", "scaled"], 3)])
    observer = OBSERVERS[rng.integers(len(OBSERVERS))]

    def seen(x):
        *_, before, last = run(steps, x)
        a, b = last.double(), before.double()
        # Each of these is 0, or a whole number, but for rounding.
        ties = [a * 0.1 - a / 10, (a * 49) / 49 - a, a * b - (a / 3) * (b * 3), a]
        return torch.stack([observer(tie) for tie in ties], 1)

    expected = seen(x)
    assert torch.equal(compiled_all(lambda x: [seen(x)], x)[0], expected), f"seed {seed}: {steps}"
    if x.isfinite().all() and seed % 4 == 0:
        seen.takes_time, seen.shape = False, expected.shape[1:]
        x = x[(x != x.round()).all(1)]
        copy = ReplayedFunction.record(seen, x.shape[1])
        assert torch.equal(copy(x).bool(), seen(x)), f"seed {seed}, replayed: {steps}"


def test_the_programs_use_every_rule():
    used = set()

    class Listener(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            used.update([func.overloadpacket.__name__, func.overloadpacket.__name__.rstrip("_")])
            return func(*args, **(kwargs or {}))

    rng = np.random.default_rng(0)
    with Listener():
        program(rng, states(rng), [*DTYPES, *ALL])
    assert {*RULES, *MOVES} - used == {"dot"}  # it has no axis for the states


@pytest.mark.parametrize("part", range(8))
def test_each_operator_computes_what_torch_computes(compiled_all, part):
    for seed in range(3):
        check_each_step(compiled_all, 8 * seed + part, list(ALL)[part::8])


def test_no_comparison_or_rounding_sees_fast_arithmetic(compiled_all):
    for seed in range(40):
        check_what_is_seen(compiled_all, seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 2100, 250))
def test_many_programs(compiled_all, first):
    for seed in range(first, first + 250):
        check_each_step(compiled_all, seed)
        check_what_is_seen(compiled_all, seed)
