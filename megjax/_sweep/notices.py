"""How a sweep tells the user of trouble."""

import inspect
import os
import warnings

_FOLDER = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warns at the line that called the sweep, however deep within it this is called."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_FOLDER):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


def describe(error: BaseException) -> str:
    """Returns an error as text, which unlike the error keeps no arrays alive."""
    return f"{type(error).__name__}: {error}"
