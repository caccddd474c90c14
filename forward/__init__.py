"""The transport solver. Its supported names are the ones that `otrecon` exports."""

import jax

# Thick media lose every digit in float32, and the thread-local context does not reach callbacks.
jax.config.update("jax_enable_x64", True)
