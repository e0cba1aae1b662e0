"""The paper's own solvers, for a free field and a final state. They get no new physics."""
