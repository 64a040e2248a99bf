"""`np.empty` and `np.zeros` for kernels. Numba compiles a function of its own for every type and shape of those."""

from typing import Any

import numpy as np
from numba import extending, types
from numba.core import cgutils, config
from numba.np.arrayobj import populate_array

_CACHE_LINE_BYTES = 64


def _maker(is_zeroed: bool) -> Any:
    def typed(_typing: Any, shape: Any, dtype: Any) -> Any:
        size_types = [shape] if isinstance(shape, types.Integer) else list(shape)
        array_type = types.Array(dtype.dtype, len(size_types), "C")

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            given = values[:1] if isinstance(shape, types.Integer) else cgutils.unpack_tuple(builder, values[0])
            sizes = [context.cast(builder, *pair, types.intp) for pair in zip(given, size_types, strict=True)]
            element = context.get_data_type(dtype.dtype)
            strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
            for size in reversed(sizes):
                strides.insert(0, builder.mul(strides[0], size))
            memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], _CACHE_LINE_BYTES)
            data = context.nrt.meminfo_data(builder, memory)
            if is_zeroed:
                cgutils.memset(builder, data, strides[0], 0)
            array = context.make_array(array_type)(context, builder)
            populate_array(array, builder.bitcast(data, element.as_pointer()), sizes, strides[1:], strides[-1], memory)
            return array._getvalue()

        return array_type(shape, dtype), generate

    return extending.intrinsic(typed)


# Both take a shape, none of whose sizes may be negative, and a dtype.
empty, zeros = (np.empty, np.zeros) if getattr(config, "DISABLE_JIT", False) else (_maker(False), _maker(True))
