"""What people read: documents as sections, and sections as text, CSV or a page."""
