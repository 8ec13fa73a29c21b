"""The paper's case studies, and a comparison of the solvers, behind `tagtrap study`."""
