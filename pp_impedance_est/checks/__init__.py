"""Checks for faults in the readings and in the network, and the judge that tests their proposals.

1. `screens` sets aside bad readings, without a trial.
2. Each check reads the residuals of a fit and proposes edits (`hypothesis`):
   - of a meter: `clocks`, `sampling`, `instants`, `signs`, `harmonics`, `power_factor` and
     `other_feeder`;
   - of the phases: `phases` and `grouping`;
   - of the network: `topology` and `feeding`.
3. `judge` refits with the best edits, keeps those that win clearly, and repeats from step 2.

`places` scores each meter at every bus and phase, for several of the checks.

A hypothesis has the log odds

    score / overdispersion - log_odds_against

where the score is its gain in log likelihood, and the last term is its prior log odds against. It
is accepted at odds of 100 to 1. For a new unknown x with gradient g and information H, the gain is
g x - H x^2 / 2, which is largest at x = g / H (the score test).

In the axes of arrays, a `row` is one voltage channel, a `coefficient` is a Haar coefficient over
time, and a `band` holds the coefficients of one range of time scales.
"""
