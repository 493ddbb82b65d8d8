"""The sigstream service and its command line. Its modules are internal: see docs/python.md."""
