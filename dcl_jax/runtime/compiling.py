"""This is `jax.jit`, set to compile quickly. On a CPU, compiling is half of a small fit's time."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# These are options of XLA, which is JAX's compiler. Its older CPU code generator compiles in under
# half the time, and the code runs as fast. So does code without LLVM's costliest passes. This
# package's programs are too small to gain from being compiled in the usual 32 parts.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# JAX is in this state when nothing is being traced.
with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


@cache
def _options() -> dict[str, Any]:
    """Return the options for quick compiling, or none if JAX refuses them.

    Later releases of JAX have only the newer code generator, and do refuse them.
    """
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def jit(function: Callable[..., Any], optimise: bool = True, **options: Any) -> Any:
    """Wrap a function as `jax.jit` does, with the options for quick compiling.

    Only the outermost jit may have compiler options, so a call under a trace goes to a plain
    `jax.jit`. The `options` are those of `jax.jit`, and `light_jit` explains `optimise=False`.
    """
    plain = jax.jit(function, **options)
    extra = {} if optimise else _UNOPTIMISED
    outermost = cache(lambda: jax.jit(function, compiler_options=_options() | extra, **options))

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost() if get_opaque_trace_state() == _UNTRACED else plain)(*args, **kwargs)

    return call


def light_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Wrap a function as `jit` does, but skip the optimiser, so that it compiles faster still.

    This suits a program that does little, or does it in matrix products and factorisations. There
    the optimiser could never win back its own time.
    """
    return jit(function, optimise=False, **options)
