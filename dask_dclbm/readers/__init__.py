"""Read logs, matrices and tables into batches of events. Start at `plan.plan_reading`."""
