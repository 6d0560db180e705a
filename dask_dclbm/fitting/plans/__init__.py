"""Project the memory of a fit from the sizes of its matrix, and choose how to run it."""
