"""Screens for faults in the readings, which are corrected or set aside without a trial.

1. `plain`: zeros, spikes, stuck values and wrong signs that show in the readings alone.
2. `plausibility`: powers and units that the recorded model rules out.
3. `unmeasured`: a Q that was filled in, and export that reads as zero.
4. `outliers`: after a fit, single readings and runs that the fitted model contradicts.
"""
