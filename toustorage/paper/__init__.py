"""The paper's problem on plain arrays, and its literal NumPy reference."""
