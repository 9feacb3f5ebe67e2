"""Limits and goals as functions of the devices' strengths, shared by the devices' program and the certificate."""
