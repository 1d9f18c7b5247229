"""The methods that the paper compares DiSPO with.

`Method(data, config, **options)` trains on what needs no reward, and `.adapt(reward)` returns a policy for one batch
of episodes. The sizes, the discount and the learning rate are read from DiSPO's `Config`, and 1 - ema is a target
network's rate τ. All but the planner take actions to lie in [-1, 1], and no episode to terminate.
"""
