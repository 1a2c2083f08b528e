"""Results for people: figures, the HTML page and tables."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["figures"])[0]  # for `toustorage.figures`
