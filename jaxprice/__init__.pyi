from . import learning as learning
from . import repricing as repricing
from ._errors import InputError as InputError
from ._version import __version__ as __version__
from .sales._log import PriceLog as PriceLog
from .sales._log import read_log as read_log
from .sales._read import read_sales as read_sales
