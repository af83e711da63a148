"""Where the `epiocp` scripts that earlier installs wrote look for their entry point."""

from .cli._main import main

__all__ = ["main"]
