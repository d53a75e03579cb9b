from dcl_jax.cli import run

run()
