"""Reference vectors: what goes into a stage and comes out of it, as .npz or SigMF.

Each file is one table. It has a matrix called `data`, a value for each of its rows in some named columns,
and some named constants, among which is the axis along a row. docs/test-a-device.md lists the names.
"""
