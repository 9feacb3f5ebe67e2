"""Checks of the manual, and the meshes that its examples use."""
