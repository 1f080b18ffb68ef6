"""Find modes from the rows alone, with a plain switching regression that is quick to fit."""
