"""From the files that people have to batches of events. `plan.plan_reading` is the way in."""
