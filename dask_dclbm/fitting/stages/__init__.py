"""How a fit goes from stage to stage, and how it resumes after a kill."""
