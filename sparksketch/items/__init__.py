"""Item types, and the way of values and weights between Python, Arrow and NumPy."""
