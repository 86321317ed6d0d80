"""Perisomatic biophysical models: reconstructed passive dendrites with an active soma.

The models follow the Allen Cell Types Database white paper "Biophysical Modeling - Perisomatic".
"""

import lazy_loader

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
