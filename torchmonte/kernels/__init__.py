"""Fused kernels. They know arrays and numbers, nothing of modules or files."""
