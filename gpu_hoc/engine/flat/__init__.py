"""The paper's march, for options in flat markets."""
