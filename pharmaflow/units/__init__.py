"""One file for each kind of equipment. Its class's docstring gives the balance, the source and an example.

The examples' constants are illustrative unless a paper is named. The physics that several kinds share is in
`balances/`, and the nested tables of parameters that they share are in `tables/`.
"""
