"""Shorter LLVM IR for what kernels mostly do: name values and index arrays.

numba keeps each variable on the stack, and copies an array's description there for each
index. LLVM removes all that, but writing, parsing and removing it is a third of the wait.
The meaning is numba's, negative indices included.
"""

from collections import defaultdict
from typing import Any

from numba import types
from numba.core import ir
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
from numba.core.lowering import Lower


def _assigned_once(blocks: dict[int, Any]) -> set[str]:
    """Return the variables whose only assignment comes before every use, on every path."""
    homes = defaultdict(list)
    for label, block in blocks.items():
        for statement in block.find_insts(ir.Assign):
            homes[statement.target.name].append(label)
    home = {name: labels[0] for name, labels in homes.items() if len(labels) == 1}
    dominators = compute_cfg_from_blocks(blocks).dominators()
    for label, names in compute_use_defs(blocks).usemap.items():
        for name in names & home.keys():
            # Blocks are lowered in the order of their labels.
            if home[name] >= label or home[name] not in dominators.get(label, ()):
                del home[name]
    return set(home)


def _is_plain(array: Any) -> bool:
    plain = type(array) is types.Array and array.layout == "C" and array.aligned
    return plain and array.dtype in (types.float64, types.int64)


def _depth(array: Any, index: Any) -> int:
    """Return the number of axes that integers index in a plain array, or 0 in any other case."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    integers = all(types.unliteral(part) == types.int64 for part in parts)
    return len(parts) if integers and _is_plain(array) else 0


class LeanLower(Lower):
    """numba's lowering, for functions that count no references."""

    def init(self) -> None:
        if self.context.enable_nrt or self.context.enable_boundscheck:
            raise ValueError("This lowering neither counts references nor checks bounds.")
        for block in self.blocks.values():
            block.body = [each for each in block.body if not isinstance(each, ir.Del)]
        super().init()
        self.in_registers = _assigned_once(self.blocks)
        self.registers: dict[str, Any] = {}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self.in_registers:
            self.registers[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self.registers[name] if name in self.in_registers else super().loadvar(name)

    def incref(self, kind: Any, value: Any) -> None:
        """Count nothing."""

    def decref(self, kind: Any, value: Any) -> None:
        """Count nothing."""

    def lower_expr(self, result: Any, expr: Any) -> Any:
        if expr.op == "getattr" and expr.attr == "shape":
            if _is_plain(self.typeof(expr.value.name)):
                return self._field(expr.value, "shape")
        elif expr.op == "call" and self._is_length(expr) and result == types.intp:
            return self.builder.extract_value(self._field(expr.args[0], "shape"), 0)
        return super().lower_expr(result, expr)

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, called: Any) -> Any:
        kind = self.typeof(array.name)
        depth = _depth(kind, self.typeof(index.name))
        if not depth:
            return super().lower_getitem(result, expr, array, index, called)
        address = self._address(array, index, depth)
        if depth == kind.ndim:
            value = self.builder.load(address)
        else:
            value = self._view(array, address, depth, called.return_type)
        return self.context.cast(self.builder, value, called.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, called: Any) -> Any:
        kind, given = self.typeof(array.name), self.typeof(value.name)
        depth = _depth(kind, self.typeof(index.name))
        if not depth or depth < kind.ndim or types.unliteral(given) != kind.dtype:
            return super().lower_setitem(array, index, value, called)
        number = self.context.cast(self.builder, self.loadvar(value.name), given, kind.dtype)
        return self.builder.store(number, self._address(array, index, depth))

    def _is_length(self, call: Any) -> bool:
        function = getattr(self.typeof(call.func.name), "typing_key", None)
        return function is len and len(call.args) == 1 and _is_plain(self.typeof(call.args[0].name))

    def _position(self, kind: Any, field: str) -> int:
        return int(self.context.data_model_manager[kind].get_field_position(field))

    def _field(self, array: Any, field: str) -> Any:
        position = self._position(self.typeof(array.name), field)
        return self.builder.extract_value(self.loadvar(array.name), position)

    def _axes(self, array: Any, field: str, first: int = 0) -> list[Any]:
        values, axes = self._field(array, field), range(first, self.typeof(array.name).ndim)
        return [self.builder.extract_value(values, axis) for axis in axes]

    def _address(self, array: Any, index: Any, depth: int) -> Any:
        builder, indices = self.builder, self.loadvar(index.name)
        several = isinstance(self.typeof(index.name), types.BaseTuple)
        offset = None
        for axis, size in enumerate(self._axes(array, "shape")):
            if offset is not None:
                offset = builder.mul(offset, size)
            if axis < depth:
                i = builder.extract_value(indices, axis) if several else indices
                i = builder.select(builder.icmp_signed("<", i, i.type(0)), builder.add(i, size), i)
                offset = i if offset is None else builder.add(offset, i)
        return builder.gep(self._field(array, "data"), [offset])

    def _view(self, array: Any, address: Any, depth: int, kind: Any) -> Any:
        builder, view = self.builder, self.context.get_constant_null(kind)
        shape, strides = self._axes(array, "shape", depth), self._axes(array, "strides", depth)
        n_items = shape[0]
        for size in shape[1:]:
            n_items = builder.mul(n_items, size)
        fields = {"data": address, "nitems": n_items, "itemsize": self._field(array, "itemsize")}
        for field, value in fields.items():
            view = builder.insert_value(view, value, self._position(kind, field))
        for field, values in (("shape", shape), ("strides", strides)):
            for axis, value in enumerate(values):
                view = builder.insert_value(view, value, [self._position(kind, field), axis])
        return view
