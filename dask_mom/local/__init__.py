"""The costly half: the tasks that turn chunks into local estimates, and how they run."""
