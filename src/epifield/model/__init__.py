"""What the user says: formulas, flows and the scenario, with their validation."""
