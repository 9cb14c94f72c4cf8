"""
Many numbers at once, for the counting kernel.

The compiler vectorises a plain loop only when it can show that the loop's arrays do not overlap,
and it is slow to do so. A loop over these types is vectorised as written, on any processor.
Indices are into an array's flat memory, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

#: One register of AVX-512 or two of AVX2, where 8 lanes were slower and 32 no faster.
LANES = 16

_intrinsic: Callable[[Any], Any] = extending.intrinsic
_type_callable: Any = extending.type_callable
_lower_builtin: Any = extending.lower_builtin
_models: Any = extending.models
_register_model: Any = extending.register_model
_declare: Any = cgutils.get_or_insert_function
_Type: Any = types.Type
_INT, _FLOAT = ir.IntType(32), ir.FloatType()


class _Lanes(_Type):  # type: ignore[misc]
    """Numba's type for lanes of float32."""


@_register_model(_Lanes)
class _LanesModel(_models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOAT, LANES))


_FLOATS = _Lanes("emccdproc.lanes")


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


def _floats(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the arguments as lanes of float32; a scalar fills all lanes."""
    return [
        value
        if kind == _FLOATS
        else _spread(builder, context.cast(builder, value, kind, types.float32))
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def _elementwise(build: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *_floats(context, builder, signature, arguments))

        return _FLOATS(first, second), generate

    return _intrinsic(typed)


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an operator. An overload would be compiled as a function of its own."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = _floats(context, builder, signature, arguments)
        return getattr(builder, instruction)(first, second, flags=["contract"])

    _type_callable(operation)(lambda _: lambda a, b: _FLOATS if _FLOATS in (a, b) else None)
    for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        _lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
#: The larger argument, or the second where either is NaN.
at_least = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
#: The first argument, but zero where the second is NaN.
where_known = _elementwise(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("ord", b, b), a, a.type(None))
)


@_intrinsic
def filled(_: Any, number: Any) -> Any:
    """Return lanes that all hold one number."""
    return _FLOATS(number), lambda *given: _floats(*given)[0]


@_intrinsic
def clip(_: Any, lanes: Any, low: Any, high: Any) -> Any:
    """
    Bring lanes that hold no NaN between two bounds, of which neither is negative.

    The bits of such numbers are in the order of integers, which more of a processor's units can
    compare.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = _floats(context, builder, signature, arguments)
        bits, low, high = (builder.bitcast(each, ir.VectorType(_INT, LANES)) for each in floats)
        bits = builder.select(builder.icmp_signed(">", bits, low), bits, low)
        bits = builder.select(builder.icmp_signed("<", bits, high), bits, high)
        return builder.bitcast(bits, floats[0].type)

    return _FLOATS(lanes, low, high), generate


@_intrinsic
def root(_: Any, lanes: Any) -> Any:
    """Return the square roots."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.call(_declare(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), arguments)

    return _FLOATS(lanes), generate


@_intrinsic
def any_positive(_: Any, lanes: Any) -> Any:
    """Tell whether any lane is above zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], arguments[0].type(None))
        bits = builder.bitcast(positive, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes), generate


@_intrinsic
def holds_floats(_: Any, array: Any) -> Any:
    """Tell at compile time whether an array can hold NaN."""
    answer = array.dtype == types.float32
    return types.boolean(array), lambda *_: ir.IntType(1)(answer)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(start, vector.as_pointer()), vector


def _as_floats(builder: Any, values: Any) -> Any:
    floats = ir.VectorType(_FLOAT, LANES)
    return values if values.type == floats else builder.uitofp(values, floats)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the uint16 or float32 values from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, _ = _pointer(context, builder, array, *arguments)
        return _as_floats(builder, builder.load(pointer, align=1))

    return _FLOATS(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write float32 values from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, _ = _pointer(context, builder, array, *arguments[:2])
        builder.store(arguments[2], pointer, align=1)

    return types.void(array, types.intp, _FLOATS), generate


@_intrinsic
def add(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Add to float32 values from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, _ = _pointer(context, builder, array, *arguments[:2])
        total = builder.fadd(builder.load(pointer, align=1), arguments[2], flags=["contract"])
        builder.store(total, pointer, align=1)

    return types.void(array, types.intp, _FLOATS), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for memory ahead of its use. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, _ = _pointer(context, builder, array, *arguments)
        given = [builder.bitcast(pointer, ir.IntType(8).as_pointer()), _INT(0), _INT(2), _INT(1)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(_declare(builder.module, kind, "llvm.prefetch.p0i8"), given)

    return types.void(array, types.intp), generate


def _inside(builder: Any, start: Any, count: Any) -> Any:
    """Return which lanes, numbered from ``start``, lie from 0 up to ``count``."""
    start, count = (_spread(builder, builder.trunc(number, _INT)) for number in (start, count))
    # As unsigned numbers, negative ones are beyond the count too.
    return builder.icmp_unsigned("<", builder.add(start, start.type(list(range(LANES)))), count)


def _masked(builder: Any, action: str, vector: Any, given: list[Any]) -> Any:
    name = f"v{LANES}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector if action == "load" else ir.VoidType(), [v.type for v in given])
    function = _declare(builder.module, kind, f"llvm.masked.{action}.{name}.p0{name}")
    return builder.call(function, given)


@_intrinsic
def load_row(_: Any, array: Any, row: Any, x: Any, width: Any, outside: Any) -> Any:
    """Load from ``x`` on in the row at index ``row``, with ``outside`` beyond its ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, row, x, width, outside = arguments
        pointer, vector = _pointer(context, builder, array, values, builder.add(row, x))
        inside = _inside(builder, x, width)
        loaded = _masked(builder, "load", vector, [pointer, _INT(1), inside, vector(None)])
        return builder.select(inside, _as_floats(builder, loaded), _spread(builder, outside))

    return _FLOATS(array, types.intp, types.intp, types.intp, types.float32), generate


@_intrinsic
def add_to_row(_: Any, array: Any, row: Any, x: Any, width: Any, lanes: Any) -> Any:
    """Add to float64 values from ``x`` on in the row at index ``row``, but not beyond its ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, row, x, width, lanes = arguments
        pointer, vector = _pointer(context, builder, array, sums, builder.add(row, x))
        lanes, room = builder.fpext(lanes, vector), builder.sub(width, x)
        fits = builder.and_(
            builder.icmp_signed(">=", x, x.type(0)), builder.icmp_signed(">=", room, x.type(LANES))
        )
        # Masks are slow on some processors, so only the ends of a row use them.
        with builder.if_else(fits) as (whole, partial):
            with whole:
                builder.store(builder.fadd(builder.load(pointer, align=1), lanes), pointer, align=1)
            with partial:
                place = [pointer, _INT(1), _inside(builder, x, width)]
                before = _masked(builder, "load", vector, [*place, vector(None)])
                _masked(builder, "store", vector, [builder.fadd(before, lanes), *place])

    return types.void(array, types.intp, types.intp, types.intp, _FLOATS), generate
