"""What a filter's kernel is asked to do, and what it answers."""

UPDATE, PREDICT = 1, 2
STEP = UPDATE | PREDICT

OK, BAD_INPUT, NOT_FINITE, NOT_POSITIVE, NO_SVD = range(5)
