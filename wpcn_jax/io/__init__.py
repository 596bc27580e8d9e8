"""Files and typed quantities. docs/files.md lists the formats and the limits."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
