"""Most programs in the tests run on a few rows, and take longer to optimise than to run.

So only the inner loops of a fit are optimised here, which saves a fifth of the tests' time.
"""

import os

import jax

_FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know.
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
# A fit calls the programs of these modules hundreds of times.
_INNER_LOOPS = (
    "dcl_jax.models.one_step.low_rank.likelihood",
    "dcl_jax.models.state_space.mechanisms",
    "dcl_jax.models.state_space.passes",
    "dcl_jax.models.windows",
)
_OPTIMISED = {"xla_backend_optimization_level": 1}
_jit = jax.jit


def _jit_with_inner_loops_optimised(*args, **options):
    # Only the outermost jit has compiler options.
    if "compiler_options" in options and args[0].__module__.startswith(_INNER_LOOPS):
        options["compiler_options"] = _OPTIMISED | options["compiler_options"]
    return _jit(*args, **options)


def optimise_only_inner_loops():
    os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
    jax.jit = _jit_with_inner_loops_optimised
