"""Inner functions are optimised, and turned into machine code, only as part of the kernels that call them.

Numba does both for every function together with all its callees, so a loop five calls deep would be compiled six
times. It has no option against that, so this overrides a method of its code library. Should a release of Numba
stop calling that method, compilation is slower and nothing else changes.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LibraryForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        library: Any = self
        # Callers link a copy, which Numba keeps. It is taken while the functions are still definitions.
        library._finalized = True
        library._get_module_for_linking()
        library._finalized = False
        for function in library._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these


class InnerCompiler(Compiler):
    """Numba's usual passes, for a function that Python never calls."""

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LibraryForLinking(codegen, func.__qualname__)  # type: ignore[no-untyped-call]
        self.state.library.enable_object_caching()
        return super().compile_extra(func)  # type: ignore[no-untyped-call]
