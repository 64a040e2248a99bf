"""Compiling the functions that only kernels call.

Numba optimises every function and makes machine code of it. Each caller then copies it in and does both again, so a
function three calls deep is compiled four times. A helper gets only the last of those.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import njit, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_UNUSED_PASSES = "inline_closure_likes", "nopython_rewrites"  # helpers have no closures and no arithmetic on arrays


def compiled_helper(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(**options)`, for a function that Python never calls."""

    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _Pipeline}

    def decorate(function: Callable[..., Any]) -> Any:
        helper: Any = njit(**options)(function)
        if helper is not function:  # as it is with NUMBA_DISABLE_JIT
            helper.__class__ = _Helper
        return helper

    return decorate


class _Helper(CPUDispatcher):
    def __call__(self, *_given: Any, **_named: Any) -> Any:
        """It has no machine code of its own, so the call would crash the process."""
        raise TypeError(f"{self.py_func.__qualname__} is a helper, and only a kernel can call it.")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile it anew for each constant that it is given."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _Pipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _CodeForCallers(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes[:] = [step for step in pipeline.passes if step[0].name() not in _UNUSED_PASSES]
        return pipelines


class _CodeForCallers(JITCodeLibrary):
    """These two steps are private to numba. Were they renamed, helpers would just compile the slow way."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        module = self._get_module_for_linking()
        # Numba sets a pointer to the function's environment, so that much has to be loaded.
        pointers = [str(one) for one in module.global_variables if one.linkage == binding.Linkage.common]
        self._final_module = binding.parse_assembly("\n".join(pointers))
        super()._finalize_final_module()
