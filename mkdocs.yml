site_name: torchmonte
site_description: Differentiable PDE image denoising for PyTorch
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
hooks: [scripts/site_pages.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/docstrings.py]
            docstring_section_style: table
            filters: ["!^_", "!^(describe|fused|configuration|settings|extra_repr|transform)$"]
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Denoising: [choosing.md, noise.md, checking.md, holes.md, restoration.md, volumes.md, series.md, datasets.md, formats.md, large.md]
  - In PyTorch: [layer.md, deployment.md, fitting.md, solver.md]
  - Background: [learned.md, mathematics.md, performance.md, references.md, credits.md]
  - Reference: [api.md, Command line: commands.md, upgrading.md]
  - Development: [contributing.md, architecture.md, kernels.md]
