"""Reproduces the simulations of Cao, Zhao and Jing, and sets each of their claims beside the computed value."""
