"""Named problems with known best values, for judging learned policies.

Where Gymnasium is installed, importing this registers each task as `jaxprice/<name>-v0`.
"""

from ._catalogue import make, names, register
from ._task import Task

__all__ = ["Task", "make", "names"]

register()
