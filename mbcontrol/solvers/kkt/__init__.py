"""The iterate of a Newton method, and the linear systems that give its steps."""
