"""Events in, windows of derivatives out. Start at scan.py."""
