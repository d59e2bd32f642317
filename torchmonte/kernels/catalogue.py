"""Where the kernels are."""

#: The module whose `KERNEL` does an operation on a kind of device. It is imported on first use.
MODULES = {
    ("monte", "cpu"): ".cpu.monte",
    ("monte", "cuda"): ".gpu.monte",
    ("explicit", "cpu"): ".cpu.explicit",
    ("leapfrog", "cpu"): ".cpu.leapfrog",
    ("splitting", "cpu"): ".cpu.splitting_launcher",
    ("splitting", "cuda"): ".gpu.splitting",
    ("solve", "cpu"): ".cpu.thomas",
    ("solve", "cuda"): ".gpu.thomas",
    ("pivoted solve", "cpu"): ".cpu.pivoting",
    ("residual", "cpu"): ".cpu.residual",
    ("learned step", "cpu"): ".cpu.learned_step",
    ("learned step", "cuda"): ".gpu.learned_step",
    ("learned run", "cpu"): ".cpu.learned_run",
    ("convolution", "cpu"): ".cpu.convolution",
    ("walls", "cpu"): ".cpu.walls",
    ("walls", "cuda"): ".gpu.walls",
    ("blocks", "cpu"): ".cpu.blocks",
    ("block features", "cpu"): ".cpu.block_features",
    ("noise law", "cpu"): ".cpu.noise_law",
    ("sigma map", "cpu"): ".cpu.sigma_map",
}
