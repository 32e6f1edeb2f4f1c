"""The command line, and reading table files."""

from jaxmle.cli.command import main

__all__ = ["main"]
