"""Upper bounds on the utility of a frame. docs/bounds.md says what each proves."""
