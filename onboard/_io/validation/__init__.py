"""What is wrong with a stream of input messages, and what a run would make of it."""
