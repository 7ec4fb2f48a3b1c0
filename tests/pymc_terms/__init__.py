"""The terms of PyMC models. A folder named ``pymc`` could shadow PyMC itself."""
