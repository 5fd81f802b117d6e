"""What keeps a step from doing harm. Begin with bounds.py."""
