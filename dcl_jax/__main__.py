"""This module lets `python -m dcl_jax` run the `dcl-jax` command."""

from dcl_jax.cli import run

run()
