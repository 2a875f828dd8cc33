"""`onboard bench`: the throughput, latency and memory of a real `onboard run`, and of its kernels.

The simulator writes each flight to a file first, so its cost is not counted. The benchmark then plays the
front-end and the consumer. Those share the processor's cores, but their CPU time is not counted either.
The targets are for two cores and the default settings, so a missed one is no error.
"""
