"""The controllers, one to a file, and what they share.

Feedback on any tag: `pid` (its equations are in `pid_equations`) and `smith`, with `tuning` and `process`.
Level control: `level_p`, `pi_alc` and `oalc`, on the base class in `level`.
Feedforward: `ratio`.
Every feedback controller is a `loop.Loop`. `loop_review` reports on it, with the measures of `performance`.
"""
