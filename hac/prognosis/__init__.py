"""The remaining life: predicting it, judging predictions, and choosing when to replace.

A `Cloud` of samples is drawn from the estimate, and a `Method` runs it to failure. The method that takes
every sample is the truth. The others are shortcuts, and a `Forecaster` uses one only as far as an `audit`
has shown it to agree.
"""

from hac.prognosis import metrics as metrics
