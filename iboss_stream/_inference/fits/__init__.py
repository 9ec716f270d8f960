"""The data of a fit, and the solvers that give its coefficients with classic errors."""
