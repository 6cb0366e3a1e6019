"""The market as an environment for reinforcement learning.

`episode` plays a scenario's rounds with the code of `solve`, and `view` says what an agent sees and what its action
means. `gym_env` and `zoo_env` only give an episode the forms of Gymnasium and PettingZoo.
"""
