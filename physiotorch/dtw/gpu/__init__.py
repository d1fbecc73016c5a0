"""The kernels of the Triton back end."""
