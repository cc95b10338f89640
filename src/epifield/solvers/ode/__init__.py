"""Integration in time: the steppers, and what chooses and watches them."""
