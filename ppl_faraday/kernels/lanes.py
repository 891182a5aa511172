"""Eight doubles as one value inside compiled code, so that small systems are solved side by side.

A lane is one of the `WIDTH` places in a vector register, and each lane holds a separate problem.
Plain loops over the lanes vectorise only at the compiler's discretion. The operations here always
do, with whatever vector instructions the processor has. There are three sizes of value:

- A row has one number for each lane. An array of lanes is C-contiguous, of shape (rows, WIDTH).
- A block is `BLOCK` consecutive rows. They do not wait for each other, which hides the latency of
  a long formula.
- A strip is `STRIP` consecutive rows: a block, or half of one where registers are scarce.

The operators +, −, * and / act lane by lane, and broadcast a number over the lanes and a row over
the rows. So `store(c, i, 2.0 * load(a, i) + load(b, i))` does what `c[i] = 2 * a[i] + b[i]` does.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppl_faraday.kernels.compiling import allocating

#: A row fills one line of the cache and one AVX-512 register, and a block a few registers.
WIDTH, BLOCK = 8, 4

#: The rows of a block that a long formula takes at once, so that its values stay in registers.
STRIP = BLOCK if binding.get_host_cpu_features().get("avx512f") else 2

_intrinsic: Callable[[Any], Any] = intrinsic  # whose callers omit the first argument
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    """numba's type for `count` doubles that are held as one LLVM vector."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"ppl_faraday_lanes_{count}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


_ROW, _TWO, _BLOCK = _Lanes(WIDTH), _Lanes(2 * WIDTH), _Lanes(BLOCK * WIDTH)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


@allocating
def zeros(rows: int) -> Any:
    """An array of lanes, each of whose rows lies within one line of the processor's cache."""
    space = np.zeros((rows + 1) * WIDTH)
    first = -(np.int64(space.ctypes.data) // space.itemsize) % WIDTH
    return space[first : first + rows * WIDTH].reshape(rows, WIDTH)


def _address(kind: _Lanes, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to a value of `kind`, from the arguments (array, row) of an intrinsic."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = builder.gep(builder.bitcast(array.data, _ROW.vector.as_pointer()), [arguments[1]])
    return builder.bitcast(row, kind.vector.as_pointer())


def _loader(kind: _Lanes) -> Any:
    @_intrinsic
    def load(_: Any, array: Any, row: Any) -> Any:
        return kind(array, types.intp), lambda *call: call[1].load(_address(kind, *call), align=8)

    return load


#: One row of an array of lanes, and the two rows or the block that start there.
load, load_two, load_block = _loader(_ROW), _loader(_TWO), _loader(_BLOCK)
load_strip = load_block if STRIP == BLOCK else load_two


@_intrinsic
def load_single(_: Any, array: Any, row: Any) -> Any:
    """One row of an array of lanes that has single precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        rows = builder.bitcast(data, ir.VectorType(ir.FloatType(), WIDTH).as_pointer())
        return builder.fpext(builder.load(builder.gep(rows, [arguments[1]]), align=4), _ROW.vector)

    return _ROW(array, types.intp), generate


@_intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to bring a row of a 2-d array into the cache. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(rows.strides, 0))
        address = cgutils.pointer_add(builder, rows.data, offset, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set one row of an array of lanes, or as many from there as the value has."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(value, context, builder, signature, arguments)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """A new vector of the chosen lanes, which may repeat."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(lanes))


def _spread(builder: Any, value: Any, kind: _Lanes) -> Any:
    """A number, a row or a block, repeated to fill `kind`."""
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INDEX(0))
    return _pick(builder, value, [lane % value.type.count for lane in range(kind.count)])


@_intrinsic
def splat(_: Any, number: Any) -> Any:
    """A row with the same number in every lane."""
    return _ROW(types.float64), lambda *call: _spread(call[1], call[3][0], _ROW)


@_intrinsic
def fold(_: Any, rows: Any) -> Any:
    """The sum of a value's rows."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        sums, *rest = (
            _pick(builder, arguments[0], list(range(first, first + WIDTH)))
            for first in range(0, rows.count, WIDTH)
        )
        for row in rest:
            sums = builder.fadd(sums, row)
        return sums

    return _ROW(rows), generate


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of a value's lanes, by adding its halves until one number is left."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (partial,) = arguments
        while (count := partial.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            partial = builder.fadd(*(_pick(builder, partial, list(half)) for half in halves))
        return builder.extract_element(partial, _INDEX(0))

    return types.float64(value), generate


@_intrinsic
def totals(_: Any, array: Any) -> Any:
    """A row that holds the `total` of each of an array's first `WIDTH` rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = [(arguments[0], cgutils.intp_t(row)) for row in range(WIDTH)]
        sums = [builder.load(_address(_ROW, context, builder, signature, x)) for x in starts]
        halves = [ir.VectorType(_INDEX, WIDTH)(list(range(x, 2 * WIDTH, 2))) for x in (0, 1)]
        while len(sums) > 1:  # add adjacent lanes, so that two rows become one
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [builder.fadd(*(builder.shuffle_vector(*x, h) for h in halves)) for x in pairs]
        return sums[0]

    return _ROW(array), generate


@_intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Each lane's square root."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(value.vector, [value.vector]), f"llvm.sqrt.v{value.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return value(value), generate


@_intrinsic
def squared_length(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x² + y² + z² of three rows, rounded as NumPy does. The operators may round only once."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        x, y, z = (builder.fmul(row, row) for row in arguments)
        return builder.fadd(builder.fadd(x, y), z)

    return _ROW(_ROW, _ROW, _ROW), generate


@_intrinsic
def any_below(_: Any, left: Any, right: Any) -> Any:
    """Whether one row is less than another in any lane."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_ROW, _ROW), generate


def _chooser(comparison: str) -> Any:
    @_intrinsic
    def choose(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, rows: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *rows[:2]), *rows[2:])

        return _ROW(_ROW, _ROW, _ROW, _ROW), generate

    return choose


#: `if_below(a, b, c, d)` is `np.where(a < b, c, d)` for four rows, and `if_equal` likewise.
if_below, if_equal = _chooser("<"), _chooser("==")


def _define(symbol: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let `symbol` broadcast two operands to the larger's size, and apply `emit` to them."""

    def result_type(left: Any, right: Any) -> Any:
        return next((size for size in (_BLOCK, _TWO, _ROW) if size in (left, right)), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (
            value if isinstance(kind, _Lanes) else context.cast(builder, value, kind, types.float64)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return emit(builder, *(_spread(builder, x, signature.return_type) for x in operands))

    type_callable(symbol)(lambda _: result_type)
    for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(symbol, *kinds)(generate)


def maximum(left: Any, right: Any) -> Any:
    """Each lane's larger value."""
    return np.maximum(left, right)


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    """What emits an instruction of LLVM. A product and a sum may be fused."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


_define(maximum, _larger)
for _symbols, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _symbol in _symbols:
        _define(_symbol, _arithmetic(_instruction))
