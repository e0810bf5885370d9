"""Slopes at the points of a path, from what was learnt at the earlier ones.

After Shi, Xie, Xuan and Nocedal, "Adaptive finite-difference interval estimation for noisy
derivative-free optimization" (SIAM J. Sci. Comput. 44, 2022). With noise ε and curvature L, a
forward difference is most accurate at a step of about 2·√(ε/L). Both change slowly along a path, so
they are remembered, and a step search runs only where the values contradict them.
"""
