"""Following one stream, whatever its sensor says.

rules      what all the tracks of one model share
track      one belief about the state, and the calls that move it
tracker    a stream's track, with the two judges below for the samples that the kernel stops at
gate       the contest that a reading starts by contradicting the track
rivals     the other tracks in such a contest
lateness   timestamps that go back: stored readings, or a clock that was set back
hindsight  what those verdicts turned out to be, for the smoother and the fit
"""
