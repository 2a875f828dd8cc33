"""What is wrong with a stream of input messages, and whether the outputs of two runs agree."""
