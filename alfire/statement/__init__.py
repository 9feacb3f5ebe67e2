"""The user's description of a problem: equation, control, goals and limits, load cases, time span, solver settings."""
