"""Fits parameters to the sensors' readings. `fit.py` has the public function."""
