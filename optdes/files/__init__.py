"""What people read and write: problem files, JSON results and reports."""
