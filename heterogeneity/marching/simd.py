"""Eight float32 lanes as a numba value, so that the inner loops are vector code by construction.

LLVM lowers the type to whatever the processor has: one AVX register, or two of SSE or NEON. `Lanes` take
+, −, × and ÷ with each other and with scalars. Offsets count elements of a C-ordered array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from heterogeneity.compiled import compiled
from heterogeneity.helpers import compiled_helper

WIDTH = 8
LANE_NUMBERS = np.arange(WIDTH, dtype=np.float32)
LEAST_DIVISOR = 1e-30  # float32 cannot divide by much less

intrinsic: Callable[..., Any] = extending.intrinsic  # its callers leave out the first parameter

# Compiled once, kept on disk, and free of the interpreter's lock, so that plain threads run it in parallel.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
kernel = compiled(**_OPTIONS)
# For kernels that make and return no array. They count no references, which threads would otherwise fight over.
leaf_kernel = compiled(**_OPTIONS, _nrt=False)
# For the functions that only kernels call. LLVM does the inlining, which compiles much faster than numba's own.
helper = compiled_helper(**_OPTIONS, _nrt=False)
inlined = compiled_helper(**_OPTIONS, _nrt=False, forceinline=True)
array_helper = compiled_helper(**_OPTIONS)  # it may make arrays

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(_INT, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = _LanesType()
_FOUR_COLUMNS = types.UniTuple(_LANES, 4)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with scalars copied to every lane."""
    vectors = []
    for numba_type, value in zip(signature.args, values, strict=True):
        if numba_type != _LANES:
            scalar = context.cast(builder, value, numba_type, types.float32)
            value = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, _INT(0))
            value = _shuffle(builder, value, value, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Where the first argument, an array, has the element that the second argument counts."""
    data = builder.extract_value(values[0], context.data_model_manager[signature.args[0]].get_field_position("data"))
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _holds(array: Any, element: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == element and array.layout == "C"


_FOR_PROCESSOR = {"target": "cpu"}  # such rules are tried before numba's own for arrays, which fail slowly


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        metadata = _FOR_PROCESSOR

        def generic(self, arguments: Any, _named: Any) -> Any:
            return _LANES(*arguments) if len(arguments) == 2 and _LANES in arguments else None

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values), flags=("contract",))

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(lowering)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _llvm_function(name: str) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)

    return intrinsic(lambda _typing, value: (_LANES(_LANES), generate))


def _selection(comparison: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, bound = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, value, bound), value, bound)

    return intrinsic(lambda _typing, value, bound: (_LANES(value, bound), generate))


sqrt = _llvm_function("llvm.sqrt.v8f32")
floor = _llvm_function("llvm.floor.v8f32")
# A NaN gives the bound, so an index that went through these is always inside its array.
at_least = _selection(">")
at_most = _selection("<")


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return _LANES(value), lambda *call: _operands(*call)[0]


@intrinsic
def load(_typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (_LANES(array, offset), generate) if _holds(array, types.float32) else None


@intrinsic
def spread_load(_typing: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = builder.load(_address(context, builder, signature, values))
        return _operands(context, builder, types.void(types.float32), [element])[0]

    return (_LANES(array, offset), generate) if _holds(array, types.float32) else None


@intrinsic
def store(_typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write eight elements; into an int32 array, their whole parts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = builder.fptosi(values[2], _INTS) if array.dtype == types.int32 else values[2]
        address = _address(context, builder, signature, values)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)

    if _holds(array, types.float32) or _holds(array, types.int32):
        return types.void(array, offset, _LANES), generate
    return None


@intrinsic
def store_index(_typing: Any, array: Any, offset: Any, major: Any, size: Any, minor: Any) -> Any:
    """Write major × size + minor into an int32 array. A float32 could not hold the sum."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        factor = context.cast(builder, values[3], signature.args[3], types.int32)
        factors = builder.insert_element(ir.Constant(_INTS, ir.Undefined), factor, _INT(0))
        product = builder.mul(builder.fptosi(values[2], _INTS), _shuffle(builder, factors, factors, [0] * WIDTH))
        address = builder.bitcast(_address(context, builder, signature, values), _INTS.as_pointer())
        builder.store(builder.add(product, builder.fptosi(values[4], _INTS)), address, align=4)

    return (types.void(array, offset, _LANES, size, _LANES), generate) if _holds(array, types.int32) else None


@intrinsic
def store_row(_typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write the first four lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = _shuffle(builder, values[2], values[2], [0, 1, 2, 3])
        builder.store(
            row, builder.bitcast(_address(context, builder, signature, values), row.type.as_pointer()), align=4
        )

    return (types.void(array, offset, _LANES), generate) if _holds(array, types.float32) else None


@intrinsic
def add_scaled(_typing: Any, array: Any, offset: Any, value: Any, factor: Any) -> Any:
    """array[offset : offset + 8] += value × factor."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), _FLOATS.as_pointer())
        operands = _operands(context, builder, types.void(*signature.args[2:]), values[2:])
        product = builder.fmul(*operands, flags=("contract",))
        builder.store(builder.fadd(builder.load(address, align=4), product, flags=("contract",)), address, align=4)

    return (types.void(array, offset, _LANES, factor), generate) if _holds(array, types.float32) else None


def _prefetch(builder: Any, address: Any) -> None:
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], function_type)
    options = _INT(0), _INT(3), _INT(1)  # for reading, into the first level, as data
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *options])


def _row_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    first = _address(context, builder, signature, values)
    starts = builder.shl(builder.fptosi(values[2], _INTS), ir.Constant(_INTS, [2] * WIDTH))
    lanes = (builder.extract_element(starts, _INT(lane)) for lane in range(WIDTH))
    return [builder.gep(first, [builder.zext(start, ir.IntType(64))]) for start in lanes]


@intrinsic
def prefetch(_typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _prefetch(builder, _address(context, builder, signature, values))

    return types.void(array, offset), generate


def _columns(context: Any, builder: Any, addresses: list[Any]) -> Any:
    """Eight rows of four as four columns. Loads and shuffles beat four gathers."""
    row_pointer = ir.VectorType(ir.FloatType(), 4).as_pointer()
    loaded = [builder.load(builder.bitcast(address, row_pointer), align=4) for address in addresses]
    a, b, c, d = (_shuffle(builder, loaded[i], loaded[i + 4], list(range(WIDTH))) for i in range(4))
    columns = []
    for interleave in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
        upper, lower = _shuffle(builder, a, b, interleave), _shuffle(builder, c, d, interleave)
        columns.append(_shuffle(builder, upper, lower, [0, 1, 8, 9, 4, 5, 12, 13]))
        columns.append(_shuffle(builder, upper, lower, [2, 3, 10, 11, 6, 7, 14, 15]))
    return context.make_tuple(builder, _FOUR_COLUMNS, columns)


@intrinsic
def gather_rows(_typing: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Each lane's row of four, counted from `offset`, as four columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _columns(context, builder, _row_addresses(context, builder, signature, values))

    return (_FOUR_COLUMNS(array, offset, _LANES), generate) if _holds(array, types.float32) else None


@intrinsic
def gather_listed(_typing: Any, array: Any, offset: Any, starts: Any, at: Any) -> Any:
    """`gather_rows` for the rows that begin starts[at : at + 8] elements beyond `offset`. It is the quicker one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature, values)
        listed = _address(context, builder, types.void(*signature.args[2:]), values[2:])
        each = (builder.load(builder.gep(listed, [_INT(lane)])) for lane in range(WIDTH))
        return _columns(context, builder, [builder.gep(first, [start]) for start in each])

    is_valid = _holds(array, types.float32) and _holds(starts, types.int32)
    return (_FOUR_COLUMNS(array, offset, starts, at), generate) if is_valid else None


@intrinsic
def any_below(_typing: Any, value: Any, bound: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_ordered("<", *_operands(context, builder, signature, values))
        return builder.icmp_unsigned("!=", builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(value, bound), generate


@intrinsic
def lane_of(_typing: Any, value: Any, lane: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(_LANES, types.int32), generate


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector = values[0]
        for shift in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, vector, [i ^ shift for i in range(WIDTH)]))
        return builder.extract_element(vector, _INT(0))

    return types.float32(_LANES), generate


@inlined
def from_zero_on(value: Any) -> Any:
    """1 in the lanes that are not negative, else 0."""
    return at_most(at_least(floor(value) + 1, 0), 1)


@inlined
def clipped(value: Any, low: Any, high: Any) -> Any:
    return at_most(at_least(value, low), high)
