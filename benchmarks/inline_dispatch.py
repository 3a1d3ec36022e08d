"""The scalar family again, with JAX told to run CPU programs on the calling thread."""

import jax
from scalar_family import main

if __name__ == "__main__":
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    main()
