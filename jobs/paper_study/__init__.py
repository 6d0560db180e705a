"""The parts of the paper's study. jobs/reproduce_paper.py runs them."""
