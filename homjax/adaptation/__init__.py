"""Warm-up: its schedule, its policy, and the parts that tune each move.

`policy.py` decides how far warm-up goes, from what `measures.py` finds at the end of each window.
`tuner.py` composes the step size and the length, and `metric.py` has the mass. `joint.py` and
`ladder.py` tune the joint move and tempering. `options.py` has the numbers.

ESJD is the expected squared jump distance of a quantity in one transition, over its variance. It is
2(1 − autocorrelation), so independent draws have 2.
"""
