"""`[optimise]`: the decisions that minimise an objective within constraints, judged by exact simulation."""
