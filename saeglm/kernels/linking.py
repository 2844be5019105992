"""Makes numba optimise a kernel and its helpers once, as a whole.

Left alone, it compiles a helper anew for each kind of caller, and optimises and assembles it once
by itself and again in each function above it. Here a helper stays as LLVM's source until a kernel
takes it in.
"""

from __future__ import annotations

import gc
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, registry, typed_passes, types
from numba.core.typing import templates
from numba.extending import lower_builtin

from saeglm.kernels.guard import check_numba

check_numba()


class _HelperLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        for function in self.get_defined_functions():
            function.linkage = "weak_odr"  # Linked in whether or not its caller has been yet.
        self._finalized = True


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == binding.Linkage.weak_odr:
                function.linkage = "internal"
        self._optimize()

    _optimize = codegen.JITCodeLibrary._optimize_final_module


class _BareKernelLibrary(_KernelLibrary):
    """With no counts of references to prune, one round of optimisation does for numba's three."""

    _optimize_functions, unrolls = _HelperLibrary._optimize_functions, False

    def _optimize(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling, tuning.slp_vectorization = self.unrolls, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _SettledFlags(compiler.Flags):
    """numba hashes and compares the flags to type each operator, and lists them anew each time."""

    def values(self) -> dict[str, Any]:
        if "listed" not in vars(self):
            self.listed = super().values()
        return self.listed


class Compiler(compiler.Compiler):
    """numba's pipeline, with the libraries above."""

    unrolls = False  # It doubles LLVM's time, and a step on lanes is many instructions already.

    def define_pipelines(self) -> Any:
        """Where nothing can allocate, there are no array expressions to look for."""
        (passes,) = super().define_pipelines()
        if not self.state.flags.nrt:
            passes.passes = [p for p in passes.passes if p[0] is not typed_passes.NopythonRewrites]
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        """Compile with the garbage collector off, which would take a tenth of the time."""
        state, was_collecting = self.state, gc.isenabled()
        kernel = _KernelLibrary if state.flags.nrt else _BareKernelLibrary
        kind = _HelperLibrary if state.flags.no_compile else kernel
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        state.library.unrolls = self.unrolls
        state.flags = _SettledFlags(state.flags)
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class UnrollingCompiler(Compiler):
    """The pipeline for loops over single numbers."""

    unrolls = True


def register_helper(function: Callable[..., Any], **options: Any) -> None:
    """Let compiled code call a Python function, which is translated once for each signature."""
    target, parameters = registry.cpu_target, inspect.signature(function)

    @cache
    def translate(kinds: tuple[Any, ...]) -> Any:
        flags = target.options.parse_as_flags(compiler.Flags(), options | {"nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = True
        contexts = target.typing_context, target.target_context
        result = Compiler(*contexts, None, kinds, None, flags, {}).compile_extra(function)
        return result.signature, result.fndesc, result.library  # The rest is large.

    class Typing(templates.AbstractTemplate):
        key = function

        def generic(self, kinds: Any, named: Any) -> Any:
            given, each = parameters.bind(*kinds, **named).arguments, parameters.parameters.values()
            kinds = tuple(given.get(p.name, types.Omitted(p.default)) for p in each)
            return translate(kinds)[0].replace(pysig=parameters)

    templates.infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, description, library = translate(signature.args)
        context.add_linking_libs([library, *dict.fromkeys(library._linking_libraries)])
        return context.call_internal(builder, description, signature, values)
