"""What answered points measure and teach, with answers that are simulated from the masks."""
