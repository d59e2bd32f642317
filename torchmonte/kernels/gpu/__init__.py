"""Triton kernels for CUDA. Importing one loads Triton, so callers import them on first use."""
