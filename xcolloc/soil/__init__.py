"""Rain from soil moisture, and back."""
