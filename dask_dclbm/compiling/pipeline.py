"""Numba's compiler, without the work that makes no kernel faster."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, config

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


class QuickCompiler(compiler.Compiler):
    """Compiles a function into one of the libraries below."""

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
    """Leaves unoptimised the wrapper that unpacks Python's arguments, often the larger part."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if module.name == "wrapper" else ():
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _LeanLibrary(_Library):
    """Optimises once. Numba's earlier rounds prune reference counts, which this code lacks."""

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
