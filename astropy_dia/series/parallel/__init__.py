"""Running a task on every frame, here or elsewhere, and keeping the results."""
