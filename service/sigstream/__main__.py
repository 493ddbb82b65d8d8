"""Lets `python -m sigstream` stand for the `sigstream` command."""

from sigstream.cli import main

main()
