"""Tests run in float64 on the CPU; a float32 test opens its own `jax.enable_x64(False)` scope."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
# Compiling is nearly all of the suite's time, and LLVM's optimiser is most of compiling.
jax.config.update("jax_disable_most_optimizations", True)
