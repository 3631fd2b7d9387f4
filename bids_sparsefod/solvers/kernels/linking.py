"""Compiling a kernel and all that it calls as one program. This uses numba's internals.

Left alone, numba wraps, optimises and assembles every callee by itself, and then again inside each of its callers.
That nearly doubles the time of a first run, and each call has to pass every array of a workspace, needed or not.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

_MANGLED = "_ZN"  # how the name of a compiled Python function starts, unlike those of numba's runtime


class _Program(JITCodeLibrary):
    """A kernel that Python calls, with its callees."""

    vectorises = True

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        if isinstance(library, _Part):
            known = set(self._linking_libraries)
            self._linking_libraries += [each for each in library._linking_libraries if each not in known]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # Its passes wait until all is linked.

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith(_MANGLED):
                function.linkage = binding.Linkage.internal  # Lets LLVM drop the arguments that it does not use.
        if self.vectorises:
            super()._optimize_functions(self._final_module)
            super()._optimize_final_module()
            return
        # Lean kernels have lanes. Their other loops are so short that vectorising or unrolling them only adds code.
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = False
        passes = binding.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _Part(_Program):
    """Code that runs only as part of its callers."""

    def finalize(self) -> None:
        self._finalized = True


class ProgramCompiler(compiler.Compiler):
    """The pipeline of a kernel that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Program(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.vectorises = self.state.flags.nrt
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def callee_type(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return numba's type for a kernel that another calls. All its arguments have to be given, by position."""
    typing, target = cpu_target.typing_context, cpu_target.target_context

    @functools.cache
    def compile_for(arguments: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | {"nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Part(target.codegen(), function.__qualname__)
        result = compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)
        target.insert_user_function((function, arguments), result.fndesc, [library])
        return result

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else compile_for(tuple(arguments)).signature

        def get_impl_key(self, signature: Any) -> Any:
            return function, signature.args

    return types.Function(Call)
