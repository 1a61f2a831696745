"""`[optimise]`: the decisions that make an objective least, within constraints, judged by exact simulation."""
