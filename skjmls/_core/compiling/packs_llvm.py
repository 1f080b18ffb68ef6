"""Packs as LLVM vectors, which compile to single instructions."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .padding import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Pack")


_pack = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = builder.add(builder.mul(args[1], builder.extract_value(array.shape, 1)), args[2])
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


def _is_matrix(array: Any) -> bool:
    return bool(array.ndim == 2 and array.layout == "C" and array.dtype == types.float64)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read ``matrix[row, column:column + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_pack(matrix, types.intp, types.intp), generate) if _is_matrix(matrix) else None


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write ``matrix[row, column:column + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    signature = types.void(matrix, types.intp, types.intp, _pack)
    return (signature, generate) if _is_matrix(matrix) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Repeat a number four times."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return _pack(types.float64), generate


@intrinsic
def total(typing: Any, pack: Any) -> Any:
    """Add up the four entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INDEX(i)) for i in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_pack), generate


@intrinsic
def power_of_two(typing: Any, pack: Any) -> Any:
    """Raise 2 to four whole numbers between -1022 and 1023."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The sum ends in the bits of the result's exponent, which the shift puts in place.
        bits = ir.VectorType(ir.IntType(64), LANES)
        biased = builder.bitcast(builder.fadd(args[0], _VECTOR([2.0**52 + 1023] * LANES)), bits)
        return builder.bitcast(builder.shl(biased, bits([52] * LANES)), _VECTOR)

    return _pack(_pack), generate


@intrinsic
def exponent_of(typing: Any, pack: Any) -> Any:
    """Return the whole part of the base-2 logarithms of four positive numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)  # the steps of power_of_two, backwards
        biased = builder.lshr(builder.bitcast(args[0], bits), bits([52] * LANES))
        large = builder.or_(biased, builder.bitcast(_VECTOR([2.0**52] * LANES), bits))
        return builder.fsub(builder.bitcast(large, _VECTOR), _VECTOR([2.0**52 + 1023] * LANES))

    return _pack(_pack), generate


@intrinsic
def equal(typing: Any, left: Any, right: Any) -> Any:
    """Say whether all four entries agree."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered("==", *args), ir.IntType(LANES))
        return builder.icmp_signed("==", flags, flags.type(-1))

    return types.boolean(_pack, _pack), generate


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def result_type(typing: Any) -> Any:
        return lambda left, right: _pack if left == right == _pack else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])

    for each in operators:
        type_callable(each)(result_type)
        lower_builtin(each, _PackType, _PackType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
