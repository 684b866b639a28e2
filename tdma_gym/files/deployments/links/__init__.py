"""Files that say how well the radios hear each other: lists, packet logs and matrices."""
