"""Vector instructions across a few neighbouring values, which numba does not find by itself.

LLVM splits them to suit any CPU. Arrays are contiguous, and indices count their elements as if they were flat.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WAYS = 8  # keys in a bucket: one cache line
LANES = 8  # float64 values: likewise
_MOMENT_LANES = 16  # likewise
# Which of (x, y, z, 1) each moment multiplies, for 1, x, y, z, xx, xy, xz, yy, yz and zz. Lane 4 holds a zero.
_FIRST_FACTORS = (3, 0, 1, 2, 0, 0, 0, 1, 1, 2)
_SECOND_FACTORS = (3, 3, 3, 3, 0, 1, 2, 1, 2, 2)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), order)


def _repeated(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, cgutils.int32_t(0))
    return _shuffled(builder, single, [0] * lanes)


def _plus_scaled(builder: Any, total: Any, vector: Any, factor: Any) -> Any:
    scaled = builder.fmul(vector, _repeated(builder, factor, vector.type.count), flags=["contract"])
    return builder.fadd(total, scaled, flags=["contract"])


@intrinsic
def add_scaled(typing_context: Any, sums: Any, at: Any, source: Any, first: Any, factor: Any) -> Any:
    """Lets a kernel do sums[at : at + LANES] += factor * source[first : first + LANES], in float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _address(context, builder, signature.args[0], arguments[0], arguments[1], LANES)
        values = builder.load(_address(context, builder, signature.args[2], arguments[2], arguments[3], LANES), align=8)
        builder.store(_plus_scaled(builder, builder.load(target, align=8), values, arguments[4]), target, align=8)
        return context.get_dummy_value()

    return types.void(sums, types.intp, source, types.intp, types.float64), generate


@intrinsic
def put_weighted_sum(typing_context: Any, target: Any, at: Any, table: Any, first: Any, weights: Any) -> Any:
    """Lets a kernel write four float64 at `at`: a tuple of W weights times the W x 4 of `table` from `first` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _address(context, builder, signature.args[2], arguments[2], arguments[3], 4)
        total = ir.Constant(ir.VectorType(ir.DoubleType(), 4), [-0.0] * 4)
        for row, weight in enumerate(cgutils.unpack_tuple(builder, arguments[4])):
            total = _plus_scaled(
                builder, total, builder.load(builder.gep(rows, [cgutils.intp_t(row)]), align=8), weight
            )
        builder.store(total, _address(context, builder, signature.args[0], arguments[0], arguments[1], 4), align=8)
        return context.get_dummy_value()

    return types.void(target, types.intp, table, types.intp, types.UniTuple(types.float64, len(weights))), generate


@intrinsic
def way_of(typing_context: Any, keys: Any, first: Any, key: Any) -> Any:
    """Lets a kernel find the earliest of the WAYS int64 keys from `first` on that equals `key`, or else WAYS."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bucket = builder.load(_address(context, builder, signature.args[0], arguments[0], arguments[1], WAYS), align=8)
        is_equal = builder.icmp_signed("==", bucket, _repeated(builder, arguments[2], WAYS))
        way = builder.cttz(builder.bitcast(is_equal, ir.IntType(WAYS)), cgutils.false_bit)
        return builder.zext(way, cgutils.intp_t)

    return types.intp(keys, types.intp, types.int64), generate


@intrinsic
def add_moments_of(typing_context: Any, sums: Any, at: Any, points: Any, index: Any, weight: Any) -> Any:
    """Lets a kernel add a point's ten moments, times `weight`, to the 16 float32 `sums` from `at` on.

    The point is the four float32 (x, y, z, 1) of `points` from `index` on.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _address(context, builder, signature.args[0], arguments[0], arguments[1], _MOMENT_LANES)
        point = builder.load(_address(context, builder, signature.args[2], arguments[2], arguments[3], 4), align=4)
        weighted = builder.fmul(point, _repeated(builder, arguments[4], 4))
        zeros = [4] * (_MOMENT_LANES - len(_FIRST_FACTORS))
        moments = builder.fmul(
            _shuffled(builder, weighted, [*_FIRST_FACTORS, *zeros]),
            _shuffled(builder, point, [*_SECOND_FACTORS, *zeros]),
        )
        builder.store(builder.fadd(builder.load(target, align=4), moments), target, align=4)
        return context.get_dummy_value()

    return types.void(sums, types.intp, points, types.intp, types.float32), generate
