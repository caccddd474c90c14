"""The transport solver. Its supported names are the ones that `otrecon` exports."""

import jax
import numpy as np

# Thick media lose every digit in float32, and the thread-local context does not reach callbacks.
jax.config.update("jax_enable_x64", True)

# Once glibc's malloc has freed a block of this size, it keeps up to twice that much for reuse.
# Each batch's arrays would otherwise be fresh pages, which cost a quarter of the elements' time.
np.empty(31 << 20, np.uint8)
