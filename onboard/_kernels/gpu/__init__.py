"""The CuPy twins of the modules in `cpu`, whose docstrings hold for both. docs/gpu.md has the design."""
