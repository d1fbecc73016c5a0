"""The kernels of the Numba back end."""
