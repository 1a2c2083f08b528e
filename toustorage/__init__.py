"""Size and run batteries for whole fleets on time-of-use tariffs.

`__init__.pyi` lists the public names. Everything else is private. Each is imported on first use,
because JAX and pandapower take seconds to start.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
