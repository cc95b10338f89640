"""How fast an infection spreads into open country."""
