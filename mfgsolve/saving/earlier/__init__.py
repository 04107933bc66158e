"""All that only the files of earlier releases need. It is frozen, and no other code knows of their formats."""
