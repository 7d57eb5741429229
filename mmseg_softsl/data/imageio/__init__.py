"""Images and volumes in their files' own values."""
