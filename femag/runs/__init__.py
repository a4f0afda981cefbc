"""What the drivers do while they run: the timetable, the window and the sweep of a field."""
