"""Parameters of devices and buildings, learnt from their temperatures."""
