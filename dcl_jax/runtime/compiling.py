"""`jax.jit`, set to compile quickly: on a CPU, compiling is half of a small fit's time."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# XLA's older CPU code generator takes under half the time, and its code runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


@cache
def _options() -> dict[str, Any]:
    """Later releases of JAX have only the newer generator, and refuse the option."""
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Only the outermost jit may have compiler options, so under a trace this is the plain one."""
    plain = jax.jit(function, **options)
    outermost = cache(lambda: jax.jit(function, compiler_options=_options(), **options))

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost() if get_opaque_trace_state() == _UNTRACED else plain)(*args, **kwargs)

    return call
