"""The trial of an approximate plan: is its error what its variances claim?

Records are drawn from the plan's own model, starting from x0 and P0, and the plan filters them.
Under the exact filter each error's square over its claimed variance has the mean 1, whatever the
model. So the trial needs no reference filter, and sees compression, rounding, a gain that has not
settled and lost digits alike.
"""
