"""The paper's formulations."""
