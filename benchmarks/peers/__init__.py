"""Each workload written by hand for its peer, with no help from epifield.

A peer is a function of its settings that returns `solve`. Compiling happens before that is called.
`solve()` gives the fields as [time, compartment, x, y], or R0.
"""
