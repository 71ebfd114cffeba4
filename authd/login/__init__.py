"""The one path that every login takes."""
