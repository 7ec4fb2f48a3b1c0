"""The PyMC layer, which alone imports PyMC and PyTensor."""
