"""Pure array functions, and the machinery that compiles and runs them on devices.

`recursion.py` and `paper.py` hold the paper's mathematics, and `marginal_value.py` the moves of a
battery. `batch.py` cuts a fleet into padded chunks, `programs.py` compiles kernels, and
`platforms.py` knows how CPUs and accelerators differ. Nothing here knows of files or of pandas.
"""
