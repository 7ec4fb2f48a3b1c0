"""Models: how to simulate. They turn users' functions into blocks that the kernels can call."""
