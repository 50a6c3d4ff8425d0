"""Learn a price sensitivity that changes over time, and plan prices with it, alone or in a game."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
