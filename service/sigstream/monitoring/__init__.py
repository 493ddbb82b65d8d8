"""How the service shows what it is doing: metrics, logs, endpoints and the live page."""
