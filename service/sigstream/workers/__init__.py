"""Where stages' heavy jobs run: local threads, or a Dask cluster."""
