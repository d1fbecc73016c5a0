"""Check each kernel, command and experiment on a GPU against the CPU, and time it."""
