"""Limits and goals as functions of the devices' strengths, for both the engine and the certificate."""
