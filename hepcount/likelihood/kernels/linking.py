"""Inner functions are optimised, and turned into machine code, only as part of the kernels that call them.

Numba does both for every function together with all its callees, so a loop five calls deep would be compiled six
times. It has no option against that, so this overrides a private method of its code library. A release of Numba that
is not known to allow that gets its plain compiler, which takes about half as long again.
"""

from __future__ import annotations

from typing import Any

import numba

#: The latest release of Numba with which the kernels' tests have passed in this way.
LATEST_KNOWN = (0, 68)


def linking_options() -> dict[str, Any]:
    """The options of ``numba.njit`` for a function that Python never calls."""
    if tuple(numba.version_info.short) > LATEST_KNOWN:
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class LibraryForLinking(JITCodeLibrary):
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
        def compile_extra(self, func: Any) -> Any:
            codegen = self.state.targetctx.codegen()
            self.state.library = LibraryForLinking(codegen, func.__qualname__)  # type: ignore[no-untyped-call]
            self.state.library.enable_object_caching()
            return super().compile_extra(func)  # type: ignore[no-untyped-call]

    return {"pipeline_class": InnerCompiler}
