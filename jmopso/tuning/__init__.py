"""Automatic algorithm configuration: `tune` searches an algorithm's settings in batched rounds.

- `tuner`: the function `tune`, with its checks and its validation.
- `settings`: the ranges of the settings, as a unit cube whose points are algorithms.
- `search`: the rounds, and the table of what they tried.
- `sampling`: which settings to try next, and which of them to race.
- `runner`: running many settings on a problem, in batches.
- `scoreboard`: scoring the runs on one problem.
- `tuned`: the result, and how it is printed and written.
- `tuning_file`: reading the arguments of `tune` from TOML.
"""
