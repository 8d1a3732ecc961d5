"""Samplers for any log density, and the runner of their chains. Nothing here knows about HPV.

Each sampler has the module that is named as its flag is, and `chains` runs the Markov chains.
`transport` and `surrogate_hmc` serve `adaptive`, and `modes` checks a run for modes that it has
lost. `adaptive_metropolis` is the public kernel, for use with blackjax.
"""
