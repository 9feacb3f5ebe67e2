"""The ways to choose the meshes and the time steps of a study. `studies/study.py` has the loop that drives them."""
