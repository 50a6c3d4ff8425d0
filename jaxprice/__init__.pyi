from . import learning as learning
from . import repricing as repricing
from ._errors import InputError as InputError
from ._version import __version__ as __version__
from .sales._sales import Sales as Sales
from .sales._sales import Series as Series
