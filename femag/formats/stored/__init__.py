"""What opens the files and the runs that earlier versions have stored."""
