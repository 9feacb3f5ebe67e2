"""Time and memory, against other solvers too. They write the tables of docs/performance.md."""
