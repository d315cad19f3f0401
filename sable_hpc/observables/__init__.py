"""The numbers that people publish. Each is a function of a solution, and has its premises."""
