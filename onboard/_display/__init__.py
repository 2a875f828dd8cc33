"""The operator's web page: one more consumer of the published products, in a process of its own.

A slow or closed browser misses messages and holds nothing back. The page needs no internet and no build step.
It knows no list of stages: the health panel has a row for each stage that `health` names.
"""
