"""Where a control lives, and how it loads an equation."""
