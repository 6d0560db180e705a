"""Numba's compiler, without the steps that take time and make no kernel faster.

This overrides private parts of Numba, so it is tried on a small function before its first use.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, config
from numba.core.cpu import CPUTargetOptions

_log = logging.getLogger(__name__)

# Numba's passes for closures, `with` blocks, array expressions, literal arguments and reports.
_NEEDLESS_IF_LEAN = {
    "AnnotateTypes",
    "FindLiterallyCalls",
    "InlineClosureLikes",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "NopythonRewrites",
    "WithLifting",
}


def quick_options(**options: bool) -> dict[str, Any]:
    """Return keywords for `numba.njit`: the compiler, and those `options` that Numba knows."""
    known = {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
    return known | {"pipeline_class": _QuickIfItWorks}


class _QuickIfItWorks(compiler.Compiler):
    """Chooses a compiler only when there is something to compile, so cached runs skip the trial."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        chosen = _QuickCompiler if quick_compiler_works() else compiler.Compiler
        return chosen(*arguments, **keywords)


@functools.cache
def quick_compiler_works() -> bool:
    """Tell whether `_QuickCompiler` builds correct code with the installed Numba and llvmlite."""
    try:
        for options in (quick_options(), quick_options(_nrt=False)):
            options |= {"pipeline_class": _QuickCompiler}
            if numba.njit(_double, **options)(21) != 42:
                return False
    except Exception:
        _log.debug("The quick compiler fails with this version of Numba.", exc_info=True)
        return False
    return True


def _double(number: int) -> int:
    return number + number


class _QuickCompiler(compiler.Compiler):
    """Compiles into the libraries below. Lean kernels, which have `nrt` off, skip some passes."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = _Library if self.state.flags.nrt else _LeanLibrary
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        pipelines: list[Any] = super().define_pipelines()
        for pipeline in pipelines if not self.state.flags.nrt else ():
            pipeline.passes = [
                step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_IF_LEAN
            ]
        return pipelines


class _Library(codegen.JITCodeLibrary):
    """Does not optimise the wrapper that unpacks Python's arguments, which is often most code."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if module.name == "wrapper" else ():
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _LeanLibrary(_Library):
    """Optimises once. Numba's earlier rounds prune reference counts, which lean code lacks."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
        tuning.loop_vectorization = config.LOOP_VECTORIZE
        tuning.slp_vectorization = config.SLP_VECTORIZE
        # These kernels wait for memory or for a branch, so longer loop bodies gain nothing.
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self.codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
