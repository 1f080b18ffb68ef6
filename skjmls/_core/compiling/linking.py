"""Compile a kernel and all its helpers as one unit.

numba optimises every function and turns it into machine code, and then does both again in
each caller. Here a helper stops at LLVM's IR, and only the linked kernel goes further.

This builds on numba's internals. Where they have changed, kernels take numba's own route:
``jit`` sees to that if this module cannot be imported, and ``KernelCompiler`` if it fails, or if
a numba newer than those tested gets a known answer wrong.
"""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import typeof, types, version_info
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import InlineOverloads, NativeLowering, NopythonRewrites
from numba.core.typing.templates import AbstractTemplate, fold_arguments, infer_global, signature
from numba.core.untyped_passes import InlineClosureLikes
from numba.core.utils import pysignature
from numba.extending import lower_builtin

from .lowering import LeanLower

NEWEST_TESTED = (0, 68)

_in_a_unit = ContextVar("in_a_unit", default=False)

# How the names of numba's own small routines, such as min and max, begin.
_NUMBAS_OWN = "_ZN5numba"
# LLVM's passes for each function as it arrives, and for a linked kernel before and after its
# functions are simplified.
_TIDY = ("sroa", "simplify_cfg", "instruction_combine", "simplify_cfg")
_INLINE = ("always_inliner", "global_dead_code_eliminate")
_ACROSS_CALLS = (
    "global_opt",
    "ipsccp",
    "dead_arg_elimination",
    "argument_promotion",
    "post_order_function_attributes",
    "global_dead_code_eliminate",
)
# numba's passes for whole-array expressions, closures and overloads that ask to be inlined.
_NEEDLESS = (NopythonRewrites, InlineClosureLikes, InlineOverloads)


class _Library(JITCodeLibrary):
    """LLVM IR that is optimised for short loops.

    Loops run over a handful of states or modes, and packs are vectors already. LLVM's full
    pipeline adds versions for long loops, which triple the code and slow the short ones.
    Its simplification of functions adds none, and still unrolls a loop of a constant length.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._run(_TIDY, module)

    def _run(self, passes: tuple[str, ...], module: Any) -> None:
        manager = llvm.create_new_module_pass_manager()
        for name in passes:
            getattr(manager, f"add_{name}_pass")()
        manager.run(module, self._pass_builder())

    def _pass_builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(3)
        options.loop_unrolling = True
        return llvm.create_pass_builder(self._codegen._tm, options)


class _HelperLibrary(_Library):
    """A helper's IR, and the libraries that it calls."""

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    """A kernel with private copies of its helpers."""

    def finalize(self) -> None:
        helpers, self._linking_libraries = _needed_by(self)
        for helper in helpers:
            self._final_module.link_in(helper._final_module, preserve=True)
        for helper in helpers:
            for function in helper.get_defined_functions():
                self._final_module.get_function(function.name).linkage = "internal"
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.name.startswith(_NUMBAS_OWN) and not _forbids_inlining(function):
                function.add_function_attribute("alwaysinline")
        self._run(_INLINE + _ACROSS_CALLS, self._final_module)
        for function in self.get_defined_functions():
            builder = self._pass_builder()
            builder.getFunctionPassManager().run(function, builder)
        self._run(_ACROSS_CALLS, self._final_module)


def _forbids_inlining(function: Any) -> bool:
    return any(b"noinline" in attributes for attributes in function.attributes)


def _needed_by(library: Any) -> tuple[list[Any], list[Any]]:
    """Return the helpers' libraries that a library reaches, and numba's own."""
    found = list(dict.fromkeys(library._linking_libraries))
    for each in found:  # which grows
        if isinstance(each, _HelperLibrary):
            found += [new for new in dict.fromkeys(each._linking_libraries) if new not in found]
    helpers = [each for each in found if isinstance(each, _HelperLibrary)]
    return helpers, [each for each in found if each not in helpers]


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(NativeLowering):
    _name = "skjmls_lowering"
    lowering_class = LeanLower


class _LeanCompiler(compiler.Compiler):
    """numba's passes with the lean lowering, and no search for what kernels do not have."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_LeanLowering if step is NativeLowering else step, purpose)
            for step, purpose in pipeline.passes
            if step not in _NEEDLESS
        ]
        pipeline.finalize()
        return [pipeline]


def _compile(function: Callable[..., Any], arguments: Any, flags: Any, kind: type[_Library]) -> Any:
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = kind(target.codegen(), function.__qualname__)
    library.enable_object_caching()
    return compiler.compile_extra(
        typing, target, function, arguments, None, flags, {}, library, _LeanCompiler
    )


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """Type each kind of call once. numba would try all its overloads again at every use."""
    context, known = cpu_target.typing_context, dict[Any, Any]()
    resolve = context.resolve_function_type

    def remembered(function: Any, positional: Any, named: Any) -> Any:
        if named or not all(isinstance(each, types.Type) for each in positional):
            return resolve(function, positional, named)
        if (key := (function, *positional)) not in known:
            known[key] = resolve(function, positional, named)
        return known[key]

    context.resolve_function_type = remembered
    try:
        yield
    finally:
        vars(context).pop("resolve_function_type", None)


@contextmanager
def _one_unit() -> Iterator[None]:
    """Claim the helpers, and pause the garbage collector, which would take a tenth of the time."""
    collecting, token = gc.isenabled(), _in_a_unit.set(True)
    gc.disable()
    try:
        yield
    finally:
        _in_a_unit.reset(token)
        if collecting:
            gc.enable()


@cache
def _passes_known_answer() -> bool:
    from .jit import _OPTIONS  # which imports this module
    from .known_answer import is_right

    def compile_for(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        kinds = tuple(map(typeof, arguments))
        return _compile(function, kinds, _flags(_OPTIONS), _KernelLibrary).entry_point

    return is_right(compile_for)


def _flags(options: dict[str, Any]) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
    return flags


class KernelCompiler(compiler.Compiler):
    """Compiles a kernel as one unit, or else as numba would."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            with _one_unit(), _remembering_signatures():
                if version_info.short > NEWEST_TESTED and not _passes_known_answer():
                    raise ArithmeticError("With this numba, one unit gets a known answer wrong.")
                return _compile(function, self.state.args, self.state.flags, _KernelLibrary)
        except Exception as error:  # a fault in the kernel itself is raised again below
            logging.getLogger("skjmls").info("A routine is compiled the slow way: %r", error)
        return super().compile_extra(function)


def register_helper(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let units call a function, which is lowered once for each set of argument types."""

    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        flags = _flags(options)
        flags.no_compile = flags.no_cpython_wrapper = True
        return _compile(function, arguments, flags, _HelperLibrary)

    class Call(AbstractTemplate):
        key = function

        def generic(self, positional: Any, named: Any) -> Any:
            if not _in_a_unit.get():
                return None
            parameters = pysignature(function)
            arguments = fold_arguments(
                parameters,
                positional,
                named,
                lambda index, parameter, given: types.unliteral(given),
                lambda index, parameter, default: types.Omitted(default),
                lambda index, parameter, rest: types.StarArgTuple(rest),
            )
            result = lowered(arguments).signature.return_type
            return signature(result, *arguments).replace(pysig=parameters)

    def call(context: Any, builder: Any, called: Any, values: Any) -> Any:
        helper = lowered(called.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, called, values)

    lower_builtin(function, types.VarArg(types.Any))(call)
    infer_global(function, types.Function(Call))
