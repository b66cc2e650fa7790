"""What a filter's kernel is asked to do, and what it answers."""

UPDATE = 1
PREDICT = 2
STEP = UPDATE | PREDICT

OK, BAD_INPUT, NOT_FINITE, NOT_POSITIVE, NO_SVD, GROWING = range(6)
#: The step would be less good than it claims. Nothing was changed, and the same call will go
#: through if it is repeated. A filter gives this answer once for each doubt (monitor.py).
DOUBTFUL = 6
#: What the loop over a record may hear between its stages: that Python must do this part, and that
#: the present frame should be the last.
PAUSE, ENOUGH = -1, -2
