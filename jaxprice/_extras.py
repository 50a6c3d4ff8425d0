import importlib
from types import ModuleType


def require(module: str, command: str) -> ModuleType:
    """Import an optional library, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise ModuleNotFoundError(
            f"This needs {module}, which is not installed. Install it with: {command}", name=module
        ) from None
