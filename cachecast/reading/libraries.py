"""The libraries that only one format needs. Where one is missing, only files of that format are refused."""

from importlib import import_module

from protocol.errors import InputError


def require(module: str, *, to_read: str) -> None:
    """Refuses the file unless the module can be imported."""
    try:
        import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(
            f"reading {to_read} needs {package}, which is not installed. "
            f"Run `pip install {package}`, or save the file in another format."
        ) from None
