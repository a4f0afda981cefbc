"""Results as users read and save them: tables, snapshots, and the files of a field."""
