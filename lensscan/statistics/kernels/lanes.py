"""A Numba type that holds 16 float32 values, called lanes, with elementwise arithmetic.

    (a + b)[i] = a[i] + b[i]    for each lane i from 0 to 15

LLVM maps the type to one AVX-512 register, two AVX2 registers or four NEON registers. So the kernels are
vectorised by construction, and need no fast-math. The order of every sum is fixed, which makes a pair's
values independent of its tile. A scalar operand is broadcast to all lanes.

Memory is reached through plain pointers, without bounds checks or reference counts. The public functions,
except `aligned`, work only inside compiled code. Those without a body get their instructions from
`_elementwise`.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16
HALF_LOG2_E = 0.5 / math.log(2)  # exp(-x / 2) = exp2(-x HALF_LOG2_E)

# These names serve annotations. The types themselves exist only inside compiled code.
Lanes: TypeAlias = Any
Pointer: TypeAlias = Any

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, WIDTH), ir.VectorType(_INT, WIDTH)
_FUSABLE = ("contract",)  # lets a multiply and an add become one instruction

Emitter = Callable[..., ir.Value]
intrinsic: Callable[..., Callable[..., Any]] = typed_intrinsic  # callers leave out the first argument


def aligned(*shape: int) -> Any:
    """Return an empty float32 array that starts a line of the cache, so that no lanes straddle two lines."""
    size = math.prod(shape)
    padded = np.empty(size + WIDTH, np.float32)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) // padded.itemsize % WIDTH
    return padded[start : start + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
_POINTER = types.CPointer(types.float32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _FLOATS)


def _broadcast(context: Any, builder: Any, value: ir.Value, value_type: Any) -> ir.Value:
    """Emit a value as lanes, by repeating it if it is a scalar."""
    if value_type == _LANES:
        return value
    scalar = context.cast(builder, value, value_type, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, _INTS([0] * WIDTH))


def _call(builder: Any, name: str, *arguments: ir.Value) -> ir.Value:
    """Emit a call of the vector form of an LLVM intrinsic, such as sqrt."""
    signature = ir.FunctionType(_FLOATS, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, arguments)


def _elementwise(function: Any, emit: Emitter, result: Any = _LANES) -> None:
    """Make Numba compile `function` with `emit`, for any operands among which at least one is lanes."""

    def result_type(*operands: Any) -> Any:
        given = [operand for operand in operands if operand is not None]
        known = all(operand == _LANES or isinstance(operand, types.Number) for operand in given)
        return result if known and (_LANES in given or function is splat) else None

    type_callable(function)(lambda _: lambda a, b=None, c=None, d=None: result_type(a, b, c, d))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *operand) for operand in operands))

    if function.__module__ == __name__:
        lower_builtin(function, types.VarArg(types.Any))(lower)
    elif function is operator.neg:
        lower_builtin(function, _LanesType)(lower)
    else:
        for operand_types in [
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ]:
            lower_builtin(function, *operand_types)(lower)


def splat(value: float) -> Lanes:
    """Return lanes that all hold `value`."""


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger of a and b in each lane, or b where either is NaN."""


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller of a and b in each lane, or b where either is NaN."""


def where_less(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Return `then` in the lanes where a < b, and `otherwise` in the rest."""


def sqrt(a: Lanes) -> Lanes:
    """Return the square root of each lane."""


def floor(a: Lanes) -> Lanes:
    """Return each lane rounded down to a whole number, still as a float."""


def exp2(a: Lanes) -> Lanes:
    """Return 2^a with a relative error below 4e-6.

    The exponent is limited to +-100, because subnormal numbers are slow on many processors.
    """


def log2(a: Lanes) -> Lanes:
    """Return the logarithm to base 2 of positive numbers, to within 1e-6."""


def total(a: Lanes) -> Any:
    """Return the sum of the lanes as one float32, always added in the same order."""


def _select(builder: Any, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _polynomial(builder: Any, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """Emit a polynomial in x by Horner's rule. The coefficient of the highest power comes first."""
    value = _FLOATS(coefficients[0])
    for coefficient in coefficients[1:]:
        value = builder.fadd(builder.fmul(value, x, flags=_FUSABLE), _FLOATS(coefficient), flags=_FUSABLE)
    return value


def _exp2(builder: Any, x: ir.Value) -> ir.Value:
    """Emit 2^x as a power of two times a polynomial, which approximates 2^x from -1/2 to 1/2."""
    x = _select(builder, _FLOATS(-100.0), x, x, _FLOATS(-100.0))
    x = _select(builder, x, _FLOATS(100.0), x, _FLOATS(100.0))
    # Adding 1.5 x 2^23 rounds to a whole number, and leaves that in the low bits.
    rounding = _FLOATS(1.5 * 2**23)
    shifted = builder.fadd(x, rounding)
    rest = builder.fsub(x, builder.fsub(shifted, rounding))
    mantissa = _polynomial(builder, rest, [0.00966637, 0.05592198, 0.24022349, 0.69312105, 1.0])
    exponent = builder.shl(builder.bitcast(shifted, _INTS), _INTS(23))
    return builder.bitcast(builder.add(builder.bitcast(mantissa, _INTS), exponent), _FLOATS)


def _log2(builder: Any, x: ir.Value) -> ir.Value:
    """Emit log2(x) as the exponent of x plus a series in its mantissa."""
    bits = builder.bitcast(x, _INTS)
    exponent = builder.ashr(builder.sub(bits, _INTS(0x3F3504F3)), _INTS(23))  # the bits of sqrt(1/2)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTS(23))), _FLOATS)
    # log2 m = (2 / ln 2) artanh(t), with t = (m - 1) / (m + 1)
    t = builder.fdiv(builder.fsub(mantissa, _FLOATS(1.0)), builder.fadd(mantissa, _FLOATS(1.0)))
    series = _polynomial(builder, builder.fmul(t, t), [2.8853900818 / power for power in (7, 5, 3, 1)])
    return builder.fadd(builder.fmul(t, series), builder.sitofp(exponent, _FLOATS))


def _total(builder: Any, x: ir.Value) -> ir.Value:
    for distance in (8, 4, 2, 1):
        x = builder.fadd(x, builder.shuffle_vector(x, x, _INTS([lane ^ distance for lane in range(WIDTH)])))
    return builder.extract_element(x, _INT(0))


for _operator in (operator.add, operator.iadd):
    _elementwise(_operator, lambda builder, a, b: builder.fadd(a, b, flags=_FUSABLE))
for _operator in (operator.sub, operator.isub):
    _elementwise(_operator, lambda builder, a, b: builder.fsub(a, b, flags=_FUSABLE))
for _operator in (operator.mul, operator.imul):
    _elementwise(_operator, lambda builder, a, b: builder.fmul(a, b, flags=_FUSABLE))
_elementwise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_elementwise(operator.neg, lambda builder, a: builder.fneg(a))
_elementwise(splat, lambda _, a: a)
_elementwise(maximum, lambda builder, a, b: _select(builder, b, a, a, b))
_elementwise(minimum, lambda builder, a, b: _select(builder, a, b, a, b))
_elementwise(where_less, _select)
_elementwise(sqrt, lambda builder, a: _call(builder, "sqrt", a))
_elementwise(floor, lambda builder, a: _call(builder, "floor", a))
_elementwise(exp2, _exp2)
_elementwise(log2, _log2)
_elementwise(total, _total, result=types.float32)


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """Return a pointer to the start of a contiguous float32 array, which the caller must keep alive."""
    if array.dtype != types.float32 or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        return context.make_array(signature.args[0])(context, builder, values[0]).data

    return _POINTER(array), emit


@intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """Return a pointer to the element that lies `count` elements after `pointer`."""
    return _POINTER(_POINTER, types.intp), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


def _vector_address(builder: Any, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """Return the lanes pointer[offset : offset + WIDTH]."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> ir.Value:
        return builder.load(_vector_address(builder, *values), align=4)

    return _LANES(_POINTER, types.intp), emit


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write the lanes `value` to pointer[offset : offset + WIDTH]."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        builder.store(values[2], _vector_address(builder, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.void(_POINTER, types.intp, _LANES), emit


def _each_lane(builder: Any, offsets: ir.Value, element: Emitter, kind: ir.Type = _FLOAT) -> ir.Value:
    result = ir.VectorType(kind, WIDTH)(ir.Undefined)
    for lane in map(_INT, range(WIDTH)):
        result = builder.insert_element(result, element(builder.extract_element(offsets, lane)), lane)
    return result


@intrinsic
def gather(_: Any, pointer: Any, offsets: Any) -> Any:
    """Return pointer[offset] for each lane of `offsets`, which must be whole numbers below 2^24."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> ir.Value:
        offsets = builder.fptosi(values[1], _INTS)
        return _each_lane(builder, offsets, lambda offset: builder.load(builder.gep(values[0], [offset])))

    return _LANES(_POINTER, _LANES), emit


@intrinsic
def gather_neighbours(_: Any, pointer: Any, offsets: Any) -> Any:
    """Return what `gather` does for `offsets` and for `offsets + 1`, with one load for both."""
    both = types.UniTuple(_LANES, 2)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        def neighbours(offset: ir.Value) -> ir.Value:
            address = builder.bitcast(builder.gep(values[0], [offset]), ir.DoubleType().as_pointer())
            return builder.load(address, align=4)

        packed = _each_lane(builder, builder.fptosi(values[1], _INTS), neighbours, ir.DoubleType())
        floats = builder.bitcast(packed, ir.VectorType(_FLOAT, 2 * WIDTH))
        parts = [_shuffled(builder, floats, floats, range(first, 2 * WIDTH, 2)) for first in (0, 1)]
        return context.make_tuple(builder, both, parts)

    return both(_POINTER, _LANES), emit


@intrinsic
def gather_four(_: Any, pointer: Any, offsets: Any) -> Any:
    """Return what `gather` does for `offsets` plus 0, 1, 2 and 3, with one load for all four."""
    four = types.UniTuple(_LANES, 4)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        offsets = builder.fptosi(values[1], _INTS)

        def loaded(lanes: range) -> ir.Value:
            """Emit the four numbers of each of these lanes, one after another."""
            if half := len(lanes) // 2:
                return _shuffled(builder, loaded(lanes[:half]), loaded(lanes[half:]), range(4 * len(lanes)))
            address = builder.gep(values[0], [builder.extract_element(offsets, _INT(lanes[0]))])
            return builder.load(builder.bitcast(address, ir.VectorType(_FLOAT, 4).as_pointer()), align=4)

        def mixed(first: ir.Value, second: ir.Value, pattern: tuple[int, ...]) -> ir.Value:
            return _shuffled(
                builder, first, second, [at + each for at in range(0, WIDTH, 4) for each in pattern]
            )

        # What remains is to transpose each 4 x 4 block, in the two steps that processors have shuffles for.
        a, b, c, d = (loaded(range(first, WIDTH, 4)) for first in range(4))
        parts = []
        for low in (0, 2):
            alternate = (low, low + WIDTH, low + 1, low + 1 + WIDTH)
            ab, cd = mixed(a, b, alternate), mixed(c, d, alternate)
            parts += [mixed(ab, cd, (at, at + 1, at + WIDTH, at + 1 + WIDTH)) for at in (0, 2)]
        return context.make_tuple(builder, four, parts)

    return four(_POINTER, _LANES), emit


def _shuffled(builder: Any, first: ir.Value, second: ir.Value, indices: Sequence[int]) -> ir.Value:
    """Emit a vector of the elements at these indices, which count through `first` and on through `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(indices))(list(indices)))


def _permuted(builder: Any, register: ir.Value, offsets: ir.Value) -> ir.Value:
    """Emit the elements of one AVX2 or AVX-512 register at these offsets, modulo its width."""
    width = register.type.count
    name = "llvm.x86.avx512.permvar.sf.512" if width == WIDTH else "llvm.x86.avx2.permps"
    signature = ir.FunctionType(register.type, [register.type, ir.VectorType(_INT, width)])
    permute = cgutils.get_or_insert_function(builder.module, signature, name)
    parts = [
        builder.call(permute, [register, _shuffled(builder, offsets, offsets, range(first, first + width))])
        for first in range(0, WIDTH, width)
    ]
    return _shuffled(builder, parts[0], parts[-1], range(WIDTH))


@intrinsic(prefer_literal=True)
def pick(_: Any, pointer: Any, length: Any, offsets: Any) -> Any:
    """Return the same as `gather`, for a short row whose `length` is a constant multiple of WIDTH.

    With AVX2 or AVX-512 this is faster, because it works within registers.
    """
    if not isinstance(length, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, _: Any, values: Any) -> ir.Value:
        offsets = builder.fptosi(values[2], _INTS)
        features, count = context.codegen().magic_tuple()[2], length.literal_value
        if (width := WIDTH if "+avx512f" in features else WIDTH // 2 if "+avx2" in features else 0) == 0:
            return _each_lane(builder, offsets, lambda offset: builder.load(builder.gep(values[0], [offset])))
        for start in range(0, count, width):
            address = builder.gep(values[0], [_INT(start)])
            part = builder.load(builder.bitcast(address, ir.VectorType(_FLOAT, width).as_pointer()), align=4)
            picked = _permuted(builder, part, offsets)
            if start == 0:
                result = picked
            else:
                result = builder.select(builder.icmp_signed(">=", offsets, _INTS(start)), picked, result)
        return result

    return _LANES(_POINTER, length, _LANES), emit
