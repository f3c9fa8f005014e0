"""What every layer uses: arrays, checks, keys, a call's resources, files, the task and design."""
