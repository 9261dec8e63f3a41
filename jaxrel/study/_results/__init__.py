"""What a study stores, and reads back."""
