"""Figures at a journal's column width. Each is a matplotlib `Figure`, and none needs a screen."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
