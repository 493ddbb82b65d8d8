"""Works out a config from what devices send, for `sigstream init --from`.

`sources` gathers readings, `kinds` sorts them, and `pipelines` proposes a pipeline for each kind.
"""
