"""Runs a case beside its plant, over OPC UA.

`session` is the loop. It takes samples from `opcua`, the only folder that imports asyncua, and hands them to
`follower`, which steps the model as far as `clock` allows and writes the `journal`. `dashboard` shows the result.
"""
