"""Readers of problem files, expressions, meshes and measured data.

A *notice* is a message for the user that does not stop the reading. A function appends its own to the list `notices`,
or passes each to the callback `notify`.
"""
