"""Tables, field files, result folders, checkpoints and plots."""
