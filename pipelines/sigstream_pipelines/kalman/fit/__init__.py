"""Noise levels from a recording, by maximum likelihood on the readings that aren't wild.

table       a stage's table in, and the completed table out
problems    what a model and a recording leave to be found
likelihood  the most likely variances for one problem
rest        stretches in which the sensor stood still
screen      what to leave out, given the noise levels
robust      fits and screens in turn, until the two agree
certainty   how well the recording determines each level
notes       what the user should know of the result
"""

from sigstream_pipelines.kalman.fit.table import Fit, fit_recording, fit_table

__all__ = ["Fit", "fit_recording", "fit_table"]
