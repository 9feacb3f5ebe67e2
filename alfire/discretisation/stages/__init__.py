"""Cases and time as one state system, with a steady case's rows for each of its stages."""
